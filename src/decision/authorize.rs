//! Whether the caller may use the route.

use serde_json::Value;

use crate::config::Route;
use crate::jwt::Claims;
use crate::rejection::{Reason, Rejection};
use crate::telemetry::mask;
use crate::trace::Trace;

/// Only an allowed preflight reaches a route with requirements and has no claims.
pub fn check(route: &Route, claims: Option<&Claims>, trace: &mut Trace) -> Result<(), Rejection> {
    let Some(claims) = claims else { return Ok(()) };
    if !route.scopes.is_empty() {
        let has_all = route.scopes.iter().all(|wanted| claims.scopes().any(|scope| scope == wanted));
        trace.check("scopes", has_all, Reason::InsufficientScope, || {
            format!("expected all of {:?}, received {:?}", route.scopes, claims.scopes().collect::<Vec<_>>())
        })?;
    }
    for (name, allowed) in &route.claims {
        let matches = claims.values(name).any(|value| allowed.iter().any(|other| equal(value, other)));
        trace.check("claim", matches, Reason::ClaimMismatch, || {
            format!(
                "expected one of {} in {name}, received {}",
                Value::from(allowed.clone()),
                shown(claims, name)
            )
        })?;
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

/// JSON has one kind of number: 2 and 2.0 are the same. Large whole numbers are compared exactly.
fn equal(a: &Value, b: &Value) -> bool {
    a == b
        || (a.is_f64() != b.is_f64()
            && a.as_f64().is_some_and(|number| number.abs() < 9e15 && Some(number) == b.as_f64()))
}
