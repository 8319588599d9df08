//! Whether the caller may use the route.

use serde_json::Value;

use super::sources::Identity;
use crate::clock::Millis;
use crate::config::Route;
use crate::login::check_step_up;
use crate::rejection::{Reason, Rejection};
use crate::telemetry::mask;
use crate::trace::Trace;

/// Checks the route's `require`. A request with no identity passes: on a route that has requirements, only an
/// allowed CORS preflight gets this far without one.
pub fn check(
    route: &Route,
    identity: Option<&Identity<'_>>,
    now: Millis,
    trace: &mut Trace,
) -> Result<(), Rejection> {
    let Some(identity) = identity else { return Ok(()) };
    let claims = match identity.claims() {
        Some(claims) => claims,
        None if route.has_requirements() => {
            return Err(Reason::Internal.because("the caller's claims were not read"));
        }
        None => return Ok(()),
    };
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
                mask::claim(name, claims.get(name))
            )
        })?;
    }
    for (name, allowed) in &route.words {
        let mut words = claims.values(name).filter_map(Value::as_str).flat_map(str::split_whitespace);
        trace.check(
            "words",
            words.any(|word| allowed.iter().any(|other| other == word)),
            Reason::ClaimMismatch,
            || {
                format!(
                    "expected one of the words {allowed:?} in {name}, received {}",
                    mask::claim(name, claims.get(name))
                )
            },
        )?;
    }
    Ok(())
}
