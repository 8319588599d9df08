//! Whether the caller may use the route.

use serde_json::Value;

use crate::config::Route;
use crate::jwt::Claims;
use crate::rejection::{Reason, Rejection};
use crate::trace::Trace;

/// Only an allowed preflight reaches a route with requirements and has no claims.
pub fn check(route: &Route, claims: Option<&Claims>, trace: &mut Trace) -> Result<(), Rejection> {
    let Some(claims) = claims else { return Ok(()) };
    // A real token's values stay out of the log.
    let shown = trace.is_on();
    let received =
        |value: &dyn Fn() -> String| if shown { format!(", received {}", value()) } else { String::new() };
    if !route.scopes.is_empty() {
        let has_all = route.scopes.iter().all(|wanted| claims.scopes().any(|scope| scope == wanted));
        trace.check("scopes", has_all, Reason::InsufficientScope, || {
            format!(
                "expected all of {:?}{}",
                route.scopes,
                received(&|| format!("{:?}", claims.scopes().collect::<Vec<_>>()))
            )
        })?;
    }
    for (name, allowed) in &route.claims {
        let matches = claims.values(name).any(|value| allowed.iter().any(|other| equal(value, other)));
        trace.check("claim", matches, Reason::ClaimMismatch, || {
            format!(
                "expected one of {} in {name}{}",
                Value::from(allowed.clone()),
                received(&|| claims.get(name).unwrap_or_default().to_string())
            )
        })?;
    }
    Ok(())
}

/// JSON has one kind of number: 2 and 2.0 are the same. Large whole numbers are compared exactly.
fn equal(a: &Value, b: &Value) -> bool {
    a == b
        || (a.is_f64() != b.is_f64()
            && a.as_f64().is_some_and(|number| number.abs() < 9e15 && Some(number) == b.as_f64()))
}
