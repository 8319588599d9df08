//! Whether the caller may use the route.

use serde_json::Value;

use crate::clock::Millis;
use crate::config::Route;
use crate::jwt::Claims;
use crate::login::check_step_up;
use crate::rejection::{Reason, Rejection};
use crate::telemetry::mask;
use crate::trace::Trace;

/// Checks the route's `require`. A request with no claims passes: on a route that has requirements, only an
/// allowed CORS preflight gets this far without them.
pub fn check(
    route: &Route,
    claims: Option<&Claims>,
    now: Millis,
    trace: &mut Trace,
) -> Result<(), Rejection> {
    let Some(claims) = claims else { return Ok(()) };
    check_step_up(&route.step_up, claims, now, trace)?;
    if !route.scopes.is_empty() {
        let has_all = route.scopes.iter().all(|wanted| claims.scopes().any(|scope| scope == wanted));
        trace.check("scopes", has_all, Reason::InsufficientScope, || {
            format!("expected all of {:?}, received {:?}", route.scopes, claims.scopes().collect::<Vec<_>>())
        })?;
    }
    for (name, allowed) in &route.claims {
        let matches = claims.has_any(name, allowed);
        trace.check("claim", matches, Reason::ClaimMismatch, || {
            format!(
                "expected one of {} in {name}, received {}",
                Value::from(allowed.clone()),
                shown(claims, name)
            )
        })?;
    }
    for (name, allowed) in &route.words {
        let mut words = claims.values(name).filter_map(Value::as_str).flat_map(str::split_whitespace);
        trace.check(
            "words",
            words.any(|word| allowed.iter().any(|other| other == word)),
            Reason::ClaimMismatch,
            || format!("expected one of the words {allowed:?} in {name}, received {}", shown(claims, name)),
        )?;
    }
    Ok(())
}

/// A claim's value as the log may have it: masked as a body would be.
fn shown(claims: &Claims, name: &str) -> String {
    match claims.get(name) {
        None => "no such claim".into(),
        Some(_) if mask::is_secret_name(name) && name != "token_use" => mask::MASK.into(),
        Some(value) => mask::body(value.to_string().as_bytes(), &[] as &[&str]),
    }
}
