//! From a YAML file to checked settings.
//!
//! `document` parses, `interpolate` expands, `reader` fills the types of `file`, and one module
//! per section checks them and loads what they name. Nothing here opens a connection.
//!
//! A section has two types where checking changes it. The one in `file` has every key optional, so that one
//! run can report all mistakes. The one here has parsed addresses, loaded keys and filled-in defaults.
//! Sections that need neither, such as `Timeouts`, have one type.

mod document;
pub mod file;
mod headers;
mod interpolate;
mod issuers;
mod keys;
mod login;
mod network;
mod problems;
mod provider;
mod rate_limit;
mod reader;
mod routes;
mod sessions;
mod signing;
mod store;
mod tls;
mod token_places;
mod tracing;
mod warnings;
mod watched;

use std::net::SocketAddr;
use std::path::Path;

use http::HeaderName;
use indexmap::IndexMap;
use ipnet::IpNet;

pub use file::{Auth, Format, Forward, Level, Limits, Log, Timeouts};
pub use issuers::{Exchange, Issuer, TokenRules};
pub use keys::{KeySource, RemoteKeys, TENANT};
pub use login::Login;
pub use network::{Admin, Control, Decision, Endpoint, Transport};
pub use problems::Problems;
pub use provider::{Client, ClientCredential, Provider, ProviderEndpoint};
pub use rate_limit::RateLimit;
pub use routes::{Route, Routes, StepUp};
pub use sessions::{LOGOUT_HEADER, SUBJECT_HEADER, SessionRule};
pub use signing::{NamedKey, OWN_ISSUER, Signing, SigningKeys};
pub use store::{Location, Redis, Store, Topology};
pub use tls::Tls;
pub use token_places::{Scheme, TokenPlace};
pub use tracing::Tracing;
pub use watched::WatchedFiles;

use crate::crypto::trust::Authority;
use document::Node;

pub struct Config {
    pub listen: SocketAddr,
    pub upstream: Endpoint,
    /// The origins at which browsers reach the gateway.
    pub public_urls: Vec<String>,
    pub upstream_ca: Option<Authority>,
    pub tls: Option<Tls>,
    pub workers: Option<usize>,
    pub trusted_proxies: Vec<IpNet>,
    pub proxy_protocol: bool,
    pub trusted_origins: Vec<String>,
    pub preserve_header_case: bool,
    /// The text of the page, with its placeholders.
    pub error_page: Option<String>,
    pub admin: Admin,
    pub control: Option<Control>,
    pub decision: Option<Decision>,
    pub tracing: Option<Tracing>,
    pub log: Log,
    pub timeouts: Timeouts,
    pub limits: Limits,
    pub own_endpoints_limit: Option<RateLimit>,
    pub store: Store,
    pub sessions: Vec<SessionRule>,
    pub issuers: Vec<Issuer>,
    pub claim_headers: Vec<(HeaderName, String)>,
    pub routes: Routes,
    pub signing: Option<Signing>,
    /// Likely mistakes, each with its key and its fix.
    pub warnings: Vec<String>,
}

impl Config {
    pub fn log_warnings(&self) {
        for warning in &self.warnings {
            ::tracing::warn!(warning, "the configuration may not do what you mean");
        }
    }
}

/// Where a configuration comes from: a file, flags, or flags over a file.
#[derive(Clone, Default)]
pub struct Origin {
    pub file: Option<std::path::PathBuf>,
    /// Dotted key paths and their values.
    pub overrides: Vec<(&'static str, String)>,
}

impl Origin {
    /// Also gives the files that were read, even on failure, so that a repair is noticed.
    pub fn load(&self) -> (Result<Config, Problems>, WatchedFiles) {
        let mut checker = self.checker();
        let file = self.read_tree(&mut checker).and_then(|tree| checker.read(tree));
        let config = file.and_then(|file| checker.check(file));
        let Checker { problems, files } = checker;
        (config.filter(|_| problems.is_empty()).ok_or(problems), files)
    }

    /// Reads `admin.listen` alone. A running gateway may have refused the rest of the file, and must
    /// still be found.
    pub fn admin_address(&self) -> Result<SocketAddr, Problems> {
        let mut checker = self.checker();
        let file =
            self.read_tree(&mut checker).and_then(|tree| checker.read(only(tree, &["admin", "listen"])));
        let admin = file.and_then(|file| checker.admin(&file.admin));
        admin.filter(|_| checker.problems.is_empty()).map(|admin| admin.listen).ok_or(checker.problems)
    }

    fn checker(&self) -> Checker {
        let name =
            self.file.as_ref().map_or_else(|| "command line".into(), |file| file.display().to_string());
        let folder = self.file.as_deref().and_then(Path::parent).unwrap_or(Path::new(""));
        Checker { problems: Problems::new(name), files: WatchedFiles::new(folder) }
    }

    fn read_tree(&self, Checker { problems, files }: &mut Checker) -> Option<Node> {
        let text = self.file.as_ref().map_or(Ok(String::new()), |file| files.read_text(file));
        let mut tree = problems.take("", text.and_then(|text| Node::parse(&text)))?;
        for (path, value) in &self.overrides {
            set(&mut tree, path, value);
        }
        Some(tree)
    }
}

/// The JSON Schema of the file.
pub fn schema() -> schemars::Schema {
    schemars::schema_for!(file::File)
}

/// Checks a configuration. It goes on after a fault, so that one run reports them all: a check that fails
/// records its problem and gives `None`.
struct Checker {
    problems: Problems,
    files: WatchedFiles,
}

impl Checker {
    fn read(&mut self, mut tree: Node) -> Option<file::File> {
        interpolate::expand_tree(&mut tree, "", &mut self.files, &mut self.problems);
        reader::read(&tree, &mut self.problems)
    }

    fn check(&mut self, file: file::File) -> Option<Config> {
        let listen = self.listen_address("listen", file.listen.as_deref(), 8400);
        let decision = file.decision.as_ref().and_then(|decision| self.decision(decision));
        let upstream = match file.upstream.as_deref() {
            None if file.decision.is_some() => Some(Endpoint::Absent),
            url => {
                let url = self.required("upstream", url, "the app's address, like http://127.0.0.1:3000");
                url.and_then(|url| self.endpoint("upstream", url))
            }
        };
        let tracing = file.tracing.as_ref().and_then(|tracing| self.tracing(tracing));
        let public_urls = self.public_urls(&file);
        let upstream_ca = self.authority("upstream_ca", file.upstream_ca.as_deref());
        let tls = file.tls.as_ref().and_then(|tls| self.tls(tls));
        let trusted_proxies = self.each("trusted_proxies", &file.trusted_proxies, network::cidr);
        let trusted_origins = self.each("trusted_origins", &file.trusted_origins, network::origin);
        self.ensure(
            !file.proxy_protocol || !file.trusted_proxies.is_empty(),
            "proxy_protocol",
            "has no effect without `trusted_proxies`; list the load balancer's addresses there",
        );
        let error_page = file
            .error_page
            .as_ref()
            .and_then(|page| self.load("error_page", page, |text| Ok(text.to_owned())));
        let admin = self.admin(&file.admin);
        let control = file.control.as_ref().and_then(|control| self.control(control));
        self.distinct_listeners(listen, admin.as_ref(), control.as_ref(), decision.as_ref());
        self.bounds(&file);
        let store = self.store(&file.store);

        let mut in_use = headers::NamesInUse::default();
        let only_user = IndexMap::from([("user".to_owned(), file::SessionRule::default())]);
        let rules = file.sessions.as_ref().unwrap_or(&only_user);
        let sessions: Vec<_> =
            rules.iter().filter_map(|(name, rule)| self.session_rule(name, rule, &mut in_use)).collect();
        let issuers = self.issuers(&file, rules, &mut in_use);
        self.distinct_prefixes(&sessions, &issuers);
        let own_endpoints_limit = file.limits.own_endpoints.and_then(|limit| {
            self.rate_limit("limits.own_endpoints", "own endpoints".into(), &limit, false, &file)
        });
        let claim_headers = self.claim_headers(&file.claim_headers, &mut in_use);
        let signing = file.signing.as_ref().and_then(|signing| self.signing(signing, &issuers));
        let routes = self.routes(&file, rules);

        let mut config = Config {
            listen: listen?,
            upstream: upstream?,
            public_urls,
            upstream_ca,
            tls,
            workers: file.workers,
            trusted_proxies,
            proxy_protocol: file.proxy_protocol,
            trusted_origins,
            preserve_header_case: file.preserve_header_case,
            error_page,
            admin: admin?,
            control,
            decision,
            tracing,
            log: file.log,
            timeouts: file.timeouts,
            limits: file.limits,
            own_endpoints_limit,
            store: store?,
            sessions,
            issuers,
            claim_headers,
            routes,
            signing,
            warnings: Vec::new(),
        };
        if self.problems.is_empty() {
            self.look_for_mistakes(&file, &config);
            config.warnings = self.problems.take_warnings();
        }
        Some(config)
    }

    fn bounds(&mut self, file: &file::File) {
        let Timeouts { header, idle, connect, response, .. } = file.timeouts;
        for (key, time) in [("header", header), ("idle", idle), ("connect", connect), ("response", response)]
        {
            self.positive(&format!("timeouts.{key}"), time);
        }
        self.within("workers", file.workers.unwrap_or(1), 1, 1024);
        self.within("limits.header_size", file.limits.header_size.0, 1 << 10, 16 << 20);
        self.within("limits.header_count", file.limits.header_count.unwrap_or(1), 1, 10_000);
        self.within("limits.token_size", file.limits.token_size.0, 1, 16 << 20);
        self.within("limits.connections", file.limits.connections, 1, 100_000_000);
        self.within("log.bodies", file.log.bodies.0, 0, 64 << 10);
    }

    fn ensure(&mut self, holds: bool, path: &str, message: impl Into<String>) {
        if !holds {
            self.problems.add(path, message);
        }
    }

    fn required<T>(&mut self, path: &str, value: Option<T>, what: &str) -> Option<T> {
        self.problems.take(path, value.ok_or_else(|| format!("is missing; set it to {what}")))
    }

    fn positive(&mut self, path: &str, time: file::TimeSpan) -> std::time::Duration {
        self.ensure(time.0.as_millis() > 0, path, "is zero; give a longer time");
        time.0
    }

    /// A lifetime that tokens and cookies state in whole seconds.
    fn lifetime(&mut self, path: &str, time: file::TimeSpan) -> std::time::Duration {
        self.ensure(time.0.as_secs() > 0, path, "is under a second; give 1s or more");
        time.0
    }

    fn within(&mut self, path: &str, value: usize, least: usize, most: usize) {
        self.ensure((least..=most).contains(&value), path, format!("is {value}; give {least} to {most}"));
    }

    /// Names become metric labels and parts of URLs.
    fn name(&mut self, path: &str, name: &str) {
        let valid = !name.is_empty()
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        self.ensure(valid, path, "is not a usable name; use letters, digits, `-`, `_` and `.`");
    }

    fn each<T>(&mut self, path: &str, items: &[String], parse: impl Fn(&str) -> Result<T, String>) -> Vec<T> {
        items
            .iter()
            .enumerate()
            .filter_map(|(at, item)| self.problems.take(&format!("{path}[{at}]"), parse(item)))
            .collect()
    }

    fn load<T>(
        &mut self,
        path: &str,
        file: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Option<T> {
        self.problems.take(path, self.files.parse(file, parse))
    }

    fn authority(&mut self, path: &str, file: Option<&str>) -> Option<Authority> {
        self.load(path, file?, Authority::from_pem)
    }
}

/// The tree with nothing but the value under these nested keys.
fn only(node: Node, keys: &[&str]) -> Node {
    match (node, keys) {
        (Node::Map(mut entries), [key, rest @ ..]) => Node::Map(
            entries
                .swap_remove_entry(*key)
                .map(|(key, value)| (key, only(value, rest)))
                .into_iter()
                .collect(),
        ),
        (node, _) => node,
    }
}

fn set(node: &mut Node, path: &str, value: &str) {
    if *node == Node::Null {
        *node = Node::Map(IndexMap::new());
    }
    let Node::Map(entries) = node else { return };
    match path.split_once('.') {
        Some((key, rest)) => set(entries.entry(key.to_owned()).or_insert(Node::Null), rest, value),
        None => drop(entries.insert(path.to_owned(), Node::Text(value.to_owned()))),
    }
}
