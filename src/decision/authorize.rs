//! Whether the caller may use the route.

use serde_json::Value;

use super::sources::Identity;
use crate::checklist::Checklist;
use crate::clock::Millis;
use crate::config::Route;
use crate::login::check_step_up;
use crate::rejection::{Reason, Rejection};
use crate::telemetry::mask;

/// Checks the route's `require`. A request with no identity passes: on a route that has requirements, only an
/// allowed CORS preflight gets this far without one.
pub fn check(
    route: &Route,
    identity: Option<&Identity<'_>>,
    now: Millis,
    checklist: &mut Checklist,
) -> Result<(), Rejection> {
    let Some(identity) = identity else { return Ok(()) };
    let claims = match identity.claims() {
        Some(claims) => claims,
        None if route.has_requirements() => {
            return Err(Reason::Internal.because("the caller's claims were not read"));
        }
        None => return Ok(()),
    };
    check_step_up(&route.step_up, claims, now, checklist)?;
    if !route.scopes.is_empty() {
        let has_all = route.scopes.iter().all(|wanted| claims.scopes().any(|scope| scope == wanted));
        checklist.check("scopes", has_all, Reason::InsufficientScope, || {
            format!("expected all of {:?}, received {:?}", route.scopes, claims.scopes().collect::<Vec<_>>())
        })?;
    }
    for (name, allowed) in &route.claims {
        let matches = claims.has_any(name, allowed);
        checklist.check("claim", matches, Reason::ClaimMismatch, || {
            format!(
                "expected one of {} in {name}, received {}",
                Value::from(allowed.clone()),
                mask::claim(name, claims.get(name))
            )
        })?;
    }
    for (name, allowed) in &route.words {
        let mut words = claims.values(name).filter_map(Value::as_str).flat_map(str::split_whitespace);
        checklist.check(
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
