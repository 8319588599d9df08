//! What a route changes about a request on its way to the app: its host and its path.

use http::Uri;
use http::header::HOST;
use http::request::Parts;

use crate::checklist::Checklist;
use crate::config::Route;
use crate::names::X_FORWARDED_PREFIX;
use crate::rejection::{Reason, Rejection};

/// The target without the route's path, if the route has `strip_prefix`.
pub fn strip_prefix(route: &Route, uri: &Uri, checklist: &mut Checklist) -> Result<Option<Uri>, Rejection> {
    let Some(prefix) = &route.stripped_prefix else { return Ok(None) };
    let prefix = prefix.to_str().expect("the prefix was percent-encoded");
    let target = uri.path_and_query().map_or("/", |target| target.as_str());
    let rest = target.strip_prefix(prefix).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']));
    checklist.check("prefix", rest.is_some(), Reason::AmbiguousPath, || {
        format!("expected a path that starts with {prefix:?} as written, for strip_prefix")
    })?;
    let rest = rest.unwrap_or_default();
    let slash = if rest.starts_with('/') { "" } else { "/" };
    Ok(Some(format!("{slash}{rest}").try_into().expect("the end of a target is a target")))
}

/// Runs after the forwarding headers are added, so that `X-Forwarded-Host` keeps the client's host.
pub fn apply(route: &Route, stripped_target: Option<Uri>, head: &mut Parts) {
    if let Some(host) = &route.host_header {
        head.headers.insert(HOST, host.clone());
    }
    if let Some((target, prefix)) = stripped_target.zip(route.stripped_prefix.as_ref()) {
        head.uri = target;
        head.headers.insert(X_FORWARDED_PREFIX, prefix.clone());
    }
}
