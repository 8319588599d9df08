//! The `routes` section.

use std::time::Duration;

use http::uri::Authority;
use http::{HeaderValue, Method};
use indexmap::IndexMap;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::Value;

use super::{Auth, Checker, Endpoint, Forward, OWN_ISSUER, RateLimit, Signing, file};
use crate::names::is_host_and_port;
use crate::routing::{Pattern, Router, Table, Target};
use crate::text::suggest;

/// What browsers percent-encode in a path.
const ESCAPED_IN_PATHS: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'{').add(b'}');

pub type Routes = Router<Route>;

#[derive(Clone, Default)]
pub struct Route {
    pub name: String,
    /// Where the file has it, like `routes[2]`. The route for unmatched requests has no key.
    pub key: Option<String>,
    pub upstream: Option<Endpoint>,
    pub host_header: Option<HeaderValue>,
    /// With `strip_prefix`, the route's path as clients send it.
    pub stripped_prefix: Option<HeaderValue>,
    pub timeout: Option<Duration>,
    pub auth: Auth,
    /// The names of the session rules and issuers that can identify a caller, in the order that they are tried.
    pub accept: Vec<String>,
    pub scopes: Vec<String>,
    pub claims: Vec<(String, Vec<Value>)>,
    /// Printable ASCII, in which `{target}` has yet to be replaced.
    pub redirect: Option<String>,
    /// The issuers at which a browser can log in here.
    pub login: Vec<String>,
    pub step_up: StepUp,
    /// Each claim must have one of its words.
    pub words: Vec<(String, Vec<String>)>,
    /// The URL that names this route as an OAuth resource.
    pub resource: Option<String>,
    pub rate_limits: Vec<RateLimit>,
    pub allow_preflight: bool,
    pub forward: Forward,
}

/// What a route asks of how, and how recently, the user authenticated.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub struct StepUp {
    pub acr: Vec<String>,
    /// In seconds.
    pub max_age: Option<u64>,
}

impl StepUp {
    pub fn is_asked(&self) -> bool {
        !self.acr.is_empty() || self.max_age.is_some()
    }
}

impl Route {
    /// Whether `require` asks anything of the caller.
    pub fn has_requirements(&self) -> bool {
        !self.scopes.is_empty()
            || !self.claims.is_empty()
            || !self.words.is_empty()
            || self.step_up.is_asked()
    }
}

impl Routes {
    /// The route that a browser meets when `route` redirects it within this site.
    pub(super) fn redirect_target(&self, route: &Route, host: Option<&str>) -> Option<&Route> {
        let target = route.redirect.as_ref()?.split(['?', '#']).next();
        let path = target.filter(|path| path.starts_with('/') && !path.starts_with("//"))?;
        if path == "/.reftoken/login" {
            return None;
        }
        self.find(Target { host: host.unwrap_or_default(), method: "GET", preflight: None, path }).ok()
    }
}

/// The names that a route's `accept` can hold.
struct Acceptable<'a> {
    all: Vec<&'a str>,
    by_default: Vec<String>,
    has_several_rules: bool,
    /// Each issuer that has `login`, with the session rule that its logins end in.
    logins: IndexMap<&'a str, Option<&'a String>>,
}

impl<'a> Acceptable<'a> {
    fn of(file: &'a file::File, rules: &'a IndexMap<String, file::SessionRule>) -> Self {
        let own = file.signing.as_ref().map(|_| OWN_ISSUER);
        let with_tokens = file.issuers.iter().filter(|(_, issuer)| issuer.accepts_tokens());
        let issuers = with_tokens.map(|(name, _)| name.as_str()).chain(own);
        let logins = file
            .issuers
            .iter()
            .filter_map(|(name, issuer)| Some((name.as_str(), issuer.login.as_ref()?.rule(rules))));
        // With several rules, none counts by default: a shopping cart must not pass for a login.
        let only_rule = rules.keys().filter(|_| rules.len() == 1).cloned();
        Self {
            by_default: issuers.clone().map(str::to_owned).chain(only_rule).collect(),
            all: issuers.chain(rules.keys().map(String::as_str)).collect(),
            has_several_rules: rules.len() > 1,
            logins: logins.collect(),
        }
    }
}

impl Checker {
    pub(super) fn routes(
        &mut self,
        file: &file::File,
        rules: &IndexMap<String, file::SessionRule>,
    ) -> Routes {
        let acceptable = Acceptable::of(file, rules);
        let (mut patterns, mut listed) = (Vec::new(), Vec::new());
        for (at, route) in file.routes.iter().enumerate() {
            let path = format!("routes[{at}]");
            let lacks_signing = route.forward == Forward::Signed && file.signing.is_none();
            self.ensure(
                !lacks_signing,
                &format!("{path}.forward"),
                "`signed` needs `signing`; add that section",
            );
            let accept = self.accept(&format!("{path}.accept"), route, &acceptable);
            self.route_login(&format!("{path}.login"), route, &accept, &acceptable);
            patterns.push(self.pattern(&path, route));
            let rate_limits = self.route_limits(&format!("{path}.rate_limit"), route, file);
            listed.push(Route { rate_limits, ..self.route(&path, route, accept) });
        }
        let is_open = file.routes.is_empty() && file.issuers.is_empty();
        let auth = if is_open { Auth::Optional } else { Auth::Required };
        let mut fallback =
            Route { name: "default".into(), auth, accept: acceptable.by_default, ..Route::default() };
        // With no routes at all, a login is there to protect the whole app.
        if file.routes.is_empty() && !acceptable.has_several_rules {
            fallback.login = acceptable.logins.keys().map(|name| name.to_string()).collect();
        }
        let routes = Routes { table: Table::new(patterns), listed, fallback };
        self.dead_ends(file, &routes);
        routes
    }

    /// Reports routes that no request can reach, and redirects that lead back to their own route.
    fn dead_ends(&mut self, file: &file::File, routes: &Routes) {
        // A route with a fault is not what its author meant, and would be blamed for hiding others.
        let is_as_meant = !self.problems.has_any_under("routes");
        for (at, (route, written)) in routes.listed.iter().zip(&file.routes).enumerate() {
            if is_as_meant && let Some(why) = routes.table.unreachable(at) {
                self.problems.add(&format!("routes[{at}]"), format!("can never match: {why}"));
            }
            let target = routes.redirect_target(route, written.host.as_deref());
            self.ensure(
                target.is_none_or(|target| target.key != route.key),
                &format!("routes[{at}].redirect"),
                "leads back to this route; put a route for it first, with `auth: optional`",
            );
        }
    }

    pub(super) fn scopes(&mut self, path: &str, scopes: &[String]) -> Vec<String> {
        self.each(path, scopes, |scope| match Signing::is_scope(scope) {
            true => Ok(scope.to_owned()),
            false => Err(format!("`{scope}` is not one scope; list each word by itself")),
        })
    }

    fn accept(&mut self, path: &str, route: &file::Route, acceptable: &Acceptable) -> Vec<String> {
        self.ensure(
            route.accept.is_some() || route.auth == Auth::None || !acceptable.has_several_rules,
            path,
            "is missing, and there are several session rules; list those that identify a user here",
        );
        let accepts_nothing = route.accept.as_ref().map_or(acceptable.all.is_empty(), Vec::is_empty);
        self.ensure(
            route.auth != Auth::Required || !accepts_nothing,
            path,
            "is empty, so no request could pass; name a session rule or an issuer, or set `auth`",
        );
        let Some(names) = &route.accept else { return acceptable.by_default.clone() };
        self.each(path, names, |name| {
            if !acceptable.all.contains(&name) && acceptable.logins.contains_key(name) {
                return Err(format!("`{name}` has no `audiences`, so it accepts no token; name the session rule that its logins end in"));
            }
            if !acceptable.all.contains(&name) {
                return Err(format!(
                    "`{name}` is not a session rule or an issuer; {}",
                    suggest(name, &acceptable.all)
                ));
            }
            Ok(name.to_owned())
        })
    }

    fn route_login(&mut self, path: &str, route: &file::Route, accept: &[String], acceptable: &Acceptable) {
        self.ensure(
            route.login.is_empty() || route.redirect.is_none(),
            path,
            "and `redirect` both say where a browser goes; keep one",
        );
        let names: Vec<_> = acceptable.logins.keys().copied().collect();
        self.each(path, &route.login, |name| match acceptable.logins.get(name) {
            None if names.is_empty() => {
                Err(format!("needs an issuer with `login`; add issuers.{name}.login"))
            }
            None => Err(format!("`{name}` is not an issuer with `login`; {}", suggest(name, &names))),
            Some(Some(rule)) if route.auth == Auth::Required && !accept.contains(rule) => Err(format!(
                "ends in a session of `{rule}`, which this route does not accept; add it to `accept`"
            )),
            Some(_) => Ok(()),
        });
    }

    /// Checks a map from claims to the values that they may have.
    pub(super) fn allowed_values(&mut self, path: &str, claims: &IndexMap<String, Vec<Value>>) {
        for (claim, values) in claims {
            let path = format!("{path}.{claim}");
            self.claim(&path, claim);
            let are_scalars =
                values.iter().all(|value| value.is_string() || value.is_number() || value.is_boolean());
            self.ensure(
                are_scalars && !values.is_empty(),
                &path,
                "must list the allowed values, like [admin, owner]; name a nested claim as /outer/inner",
            );
        }
    }

    fn pattern(&mut self, path: &str, route: &file::Route) -> Pattern {
        let at = |key: &str| format!("{path}.{key}");
        let written = route.path.as_deref().unwrap_or("/");
        self.ensure(written.starts_with('/'), &at("path"), "must start with `/`");
        self.ensure(
            !written.contains(['?', '#']),
            &at("path"),
            "has a query or fragment, which routes never match on; remove it",
        );
        if let Some(fix) = wildcard_fix(written, route.auth) {
            self.problems.add(&at("path"), format!("has a wildcard or a parameter; {fix}"));
        }
        let host = route.host.as_deref().map(|host| host.trim_end_matches('.').to_ascii_lowercase());
        let name = host.as_deref().map(|host| host.strip_prefix("*.").unwrap_or(host));
        let valid = name.is_none_or(|name| {
            !name.contains(|c| "*,;|!$&'()+=~".contains(c))
                && name.parse::<Authority>().is_ok_and(|parsed| parsed.host() == name)
        });
        self.ensure(
            valid,
            &at("host"),
            "is not a host; write it like api.example.com or *.example.com, with no port",
        );
        let methods = route.methods.as_ref().map(|methods| {
            self.ensure(!methods.is_empty(), &at("methods"), "is empty; list some, or remove the key");
            self.each(&at("methods"), methods, method)
        });
        let path = match written.strip_suffix('/') {
            Some(prefix) if !route.exact && !prefix.is_empty() => prefix,
            _ => written,
        };
        Pattern { path: path.to_owned(), exact: route.exact, host, methods, preflight: route.allow_preflight }
    }

    fn route(&mut self, path: &str, route: &file::Route, accept: Vec<String>) -> Route {
        let at = |key: &str| format!("{path}.{key}");
        let file::Require { scopes, claims, words, acr, auth_age } = &route.require;
        let step_up = StepUp {
            acr: self.each(&at("require.acr"), acr, |value| match Signing::is_scope(value) {
                true => Ok(value.to_owned()),
                false => Err(format!("`{value}` is not one word; list each value by itself")),
            }),
            max_age: auth_age.map(|age| self.lifetime(&at("require.auth_age"), age).as_secs()),
        };
        for (key, given, applies) in [
            (
                "require",
                !scopes.is_empty() || !claims.is_empty() || !words.is_empty() || step_up.is_asked(),
                route.auth == Auth::Required,
            ),
            ("redirect", route.redirect.is_some(), route.auth == Auth::Required),
            ("login", !route.login.is_empty(), route.auth == Auth::Required),
            ("resource", route.resource.is_some(), route.auth != Auth::None),
            ("accept", route.accept.is_some(), route.auth != Auth::None),
            ("forward", route.forward == Forward::Signed, route.auth != Auth::None),
        ] {
            self.ensure(
                applies || !given,
                &at(key),
                "would not hold under this route's `auth`; remove one or the other",
            );
        }
        self.allowed_values(&at("require.claims"), claims);
        for (claim, allowed) in words {
            let path = at(&format!("require.words.{claim}"));
            self.claim(&path, claim);
            let are_words = allowed.iter().all(|word| word.split_whitespace().eq([word]));
            self.ensure(
                are_words && !allowed.is_empty(),
                &path,
                "must list the allowed words, like [editor, owner]",
            );
        }
        let redirect = route
            .redirect
            .as_deref()
            .and_then(|target| self.problems.take(&at("redirect"), redirect(target)));
        Route {
            name: route.name.as_ref().or(route.path.as_ref()).map_or("/", String::as_str).to_owned(),
            key: Some(path.to_owned()),
            upstream: route.upstream.as_deref().and_then(|url| self.endpoint(&at("upstream"), url)),
            host_header: route
                .host_header
                .as_deref()
                .and_then(|host| self.problems.take(&at("host_header"), host_header(host))),
            stripped_prefix: route
                .strip_prefix
                .then(|| self.problems.take(&at("strip_prefix"), prefix(route)))
                .flatten(),
            timeout: route.timeout.map(|timeout| self.positive(&at("timeout"), timeout)),
            auth: route.auth,
            accept,
            scopes: self.scopes(&at("require.scopes"), scopes),
            claims: claims.clone().into_iter().collect(),
            redirect,
            login: route.login.clone(),
            step_up,
            words: words.clone().into_iter().collect(),
            resource: route
                .resource
                .as_deref()
                .and_then(|url| self.problems.take(&at("resource"), resource(url))),
            rate_limits: Vec::new(),
            allow_preflight: route.allow_preflight,
            forward: route.forward,
        }
    }
}

/// What to write in place of a path with a wildcard or a parameter. The advice must never open what was
/// meant to be closed: without `:id`, the path `/users/:id/admin` would match none of its requests.
fn wildcard_fix(path: &str, auth: Auth) -> Option<String> {
    let at = path.find(['*', '{', '<']).into_iter().chain(path.find("/:").map(|at| at + 1)).min()?;
    let prefix = path[..at]
        .rsplit_once('/')
        .map(|(prefix, _)| prefix)
        .filter(|prefix| !prefix.is_empty())
        .unwrap_or("/");
    Some(if path[..at].ends_with('/') && path[at..].chars().all(|character| character == '*') {
        format!("write `{prefix}`, as a path already matches everything below it")
    } else if auth == Auth::Required {
        format!(
            "routes match fixed prefixes only, so put these requirements on all of `{prefix}`, or check them in the app"
        )
    } else {
        format!(
            "routes match fixed prefixes only, and `{prefix}` would open everything below it; list each open path, or move them under a prefix of their own"
        )
    })
}

fn redirect(target: &str) -> Result<String, &'static str> {
    let is_usable = target.is_ascii()
        && HeaderValue::try_from(target).is_ok()
        && ["/", "http://", "https://"].iter().any(|start| target.starts_with(start));
    if !is_usable {
        return Err("is not a path or URL; write it like /login, percent-encoded");
    }
    let host = target.split_once("//").filter(|(scheme, _)| !scheme.contains(['/', '?']));
    if host
        .and_then(|(_, rest)| rest.split(['/', '?', '#']).next())
        .is_some_and(|host| host.contains("{target}"))
    {
        return Err("has {target} in its host; put it in a parameter, like /login?next={target}");
    }
    Ok(target.to_owned())
}

/// The URL stays as it is written, because clients compare it as text.
fn resource(text: &str) -> Result<String, &'static str> {
    let is_plain = |url: url::Url| {
        matches!(url.scheme(), "https" | "http")
            && url.query().is_none()
            && url.fragment().is_none()
            && url.username().is_empty()
    };
    let is_usable =
        Signing::is_scope(text) && text.contains("://") && url::Url::parse(text).is_ok_and(is_plain);
    is_usable
        .then(|| text.to_owned())
        .ok_or("is not a resource's URL; write it like https://shop.example/mcp, with no query")
}

fn host_header(host: &str) -> Result<HeaderValue, &'static str> {
    let value = HeaderValue::try_from(host).ok().filter(|value| is_host_and_port(value.as_bytes()));
    value.ok_or("is not a host; write it like api.example or api.example:8443")
}

fn prefix(route: &file::Route) -> Result<HeaderValue, &'static str> {
    let path = route.path.as_deref().unwrap_or_default().trim_end_matches('/');
    if path.is_empty() {
        return Err("has no prefix to strip; give the route a `path` like /api, or remove the key");
    }
    Ok(utf8_percent_encode(path, ESCAPED_IN_PATHS).to_string().try_into().expect("it is printable ASCII now"))
}

/// HTTP allows any word as a method, so a typing mistake would make a route that never matches.
fn method(text: &str) -> Result<Method, String> {
    const USUAL: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
    let word = text.to_ascii_uppercase();
    let is_word = word.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'-')
        && !["ANY", "ALL", "CONNECT"].contains(&word.as_str());
    let is_slip = USUAL.iter().any(|usual| strsim::damerau_levenshtein(usual, &word) == 1);
    let parsed = Method::try_from(word.as_str()).ok().filter(|_| is_word && !is_slip);
    parsed.ok_or_else(|| format!("`{text}` is not a method that can be routed; write a list like [GET, POST], or remove the key for all"))
}
