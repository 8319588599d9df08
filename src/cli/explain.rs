//! `reftoken explain`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use http::header::HOST;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Request, Uri};

use super::{Failure, print};
use crate::checklist::Checklist;
use crate::config::Location;
use crate::gateway::{Explanation, Gateway, Peer};
use crate::store::{Access, Store};
use crate::telemetry::mask;

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 0 if the request would pass, 1 if it would be refused, and 2 for a wrong configuration."
)]
pub struct Arguments {
    /// The configuration file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// The request's method, like GET
    method: String,
    /// The request's path with an optional query, or a whole URL
    path: Uri,
    /// A header of the request; repeat the flag for more headers
    #[arg(short = 'H', long = "header", value_name = "'NAME: VALUE'")]
    headers: Vec<String>,
    /// The client address that the request comes from
    #[arg(long, value_name = "IP", default_value = "192.0.2.1")]
    from: IpAddr,
}

pub fn run(arguments: Arguments) -> Result<(), Failure> {
    let head = request(&arguments).map_err(Failure::Usage)?;
    let mut config = super::load(arguments.config)?;
    (config.log.access, config.tracing) = (false, None);
    let (peer, in_memory) = (Peer::new(arguments.from, config.tls.is_some()), !config.store.is_shared());
    let (mut checklist, signs) = (Checklist::on(), config.signing.is_some());
    // A SQLite file that is not there yet holds no session, as an empty memory store does.
    if matches!(&config.store.location, Location::Sqlite(path) if !path.exists()) {
        config.store.location = Location::Memory;
    }
    let runtime = crate::server::runtime(1)?;
    let _inside = runtime.enter();
    let store = Arc::new(Store::open(&config.store, Access::ReadOnly)?);
    let gateway = Gateway::new(config, store, None, Access::ReadOnly);
    let explanation = runtime.block_on(gateway.explain(head, &peer, &mut checklist));

    let steps = checklist.steps().iter().map(|step| {
        format!("{:<4}  {:<10}  {}", if step.passed { "ok" } else { "FAIL" }, step.name, step.detail)
    });
    let mut lines: Vec<_> = steps.chain([String::new()]).collect();
    match &explanation {
        Explanation::OwnEndpoint => {
            lines.push("The gateway answers this itself: it is one of its own endpoints.".into())
        }
        Explanation::Forwarded(head, upstream) => {
            let query = head.uri.query().map(|query| format!("?{}", mask::query(query))).unwrap_or_default();
            let verdict = match upstream {
                crate::config::Endpoint::Absent => "Allowed, for the other proxy to forward".to_owned(),
                upstream => format!("Forwarded to {upstream}"),
            };
            lines.push(format!("{verdict} as:\n  {} {}{query}", head.method, mask::tokens(head.uri.path())));
            lines
                .extend(head.headers.iter().map(|(name, value)| format!("  {name}: {}", shown(name, value))));
        }
        Explanation::Refused(rejection, location) => {
            lines.push(format!(
                "Refused: {} {}\n  {}",
                rejection.reason.status().as_u16(),
                rejection.reason.code(),
                rejection.detail
            ));
            lines.extend(
                location
                    .iter()
                    .map(|location| format!("This navigation is redirected to {location} instead.")),
            );
        }
    }
    let missed_record = checklist
        .steps()
        .iter()
        .any(|step| !step.passed && (step.name == "session" || (signs && step.name == "signature")));
    if in_memory && missed_record {
        lines.push("Note: the store is memory://, so a running gateway's sessions and own keys cannot be seen from here.".into());
    }
    print(&lines.join("\n"))?;
    if matches!(explanation, Explanation::Refused(..)) { Err(Failure::Reported) } else { Ok(()) }
}

fn request(arguments: &Arguments) -> Result<Parts, String> {
    let (mut head, ()) = Request::new(()).into_parts();
    head.method = Method::try_from(arguments.method.to_ascii_uppercase().as_str())
        .map_err(|_| "METHOD must be a word like GET")?;
    head.uri = arguments.path.clone();
    for (number, header) in (1..).zip(&arguments.headers) {
        let parsed = header.split_once(':').and_then(|(name, value)| {
            Some((HeaderName::try_from(name).ok()?, HeaderValue::from_bytes(value.trim().as_bytes()).ok()?))
        });
        let (name, value) =
            parsed.ok_or_else(|| format!("header {number} is not valid; write it like -H 'Name: value'"))?;
        head.headers.append(name, value);
    }
    head.headers.entry(HOST).or_insert(HeaderValue::from_static("localhost"));
    Ok(head)
}

fn shown(name: &HeaderName, value: &HeaderValue) -> String {
    let text = String::from_utf8_lossy(value.as_bytes());
    if !value.is_sensitive() && !mask::is_secret_name(name.as_str()) {
        return mask::tokens(&text).into_owned();
    }
    let scheme = if text.starts_with("Bearer ") { "Bearer " } else { "" };
    format!("{scheme}{} ({} bytes)", mask::MASK, value.len() - scheme.len())
}
