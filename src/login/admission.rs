//! Who may log in, and whether a login was strong and recent enough.

use serde_json::Value;

use crate::checklist::Checklist;
use crate::clock::{Millis, timestamp};
use crate::config::StepUp;
use crate::config::file::Allow;
use crate::jwt::Claims;
use crate::rejection::{Reason, Rejection};

/// Gives the reason if `allow` does not admit the user.
pub fn check_allowed(allow: &Allow, claims: &Claims) -> Result<(), String> {
    if !allow.email_domains.is_empty() {
        let domain = claims.text("email").and_then(|email| email.rsplit_once('@')).map(|(_, domain)| domain);
        let domain =
            domain.ok_or("the provider gave no email; add the scope `email`, or set `userinfo: true`")?;
        // Cognito and Apple write this claim as a string.
        if !claims.get("email_verified").is_some_and(|verified| verified == true || verified == "true") {
            return Err("expected email_verified to be true, but the provider does not say so".into());
        }
        if !allow.email_domains.iter().any(|allowed| allowed.eq_ignore_ascii_case(domain)) {
            return Err(format!(
                "expected an email in one of {:?}, received one in {domain:?}",
                allow.email_domains
            ));
        }
    }
    let Some((name, allowed)) = allow.claims.iter().find(|(name, allowed)| !claims.has_any(name, allowed))
    else {
        return Ok(());
    };
    let is_overage = claims.get("_claim_names").is_some_and(|names| names.get(name).is_some())
        || (name == "groups" && claims.get("hasgroups").is_some());
    Err(match claims.get(name) {
        None if is_overage => format!(
            "the provider left {name} out, because the user has too many (group overage); have it send only the groups that are assigned to the app, or use app roles"
        ),
        value => format!(
            "expected one of {} in {name}, received {}",
            Value::from(allowed.clone()),
            crate::telemetry::mask::claim(name, value)
        ),
    })
}

pub fn check_step_up(
    asked: &StepUp,
    claims: &Claims,
    now: Millis,
    checklist: &mut Checklist,
) -> Result<(), Rejection> {
    const REASON: Reason = Reason::InsufficientUserAuthentication;
    if !asked.acr.is_empty() {
        let received = claims.identifier("acr");
        let is_enough = received.as_ref().is_some_and(|acr| asked.acr.contains(acr));
        checklist.check("acr", is_enough, REASON, || {
            format!("expected an acr among {:?}, received {:?}", asked.acr, received.unwrap_or_default())
        })?;
    }
    let Some(max_age) = asked.max_age else { return Ok(()) };
    // `auth_time` is rounded down to a whole second, which must not count against the user.
    let oldest = now.saturating_sub(max_age.saturating_add(1).saturating_mul(1000));
    let received =
        claims.get("auth_time").and_then(Value::as_f64).map(|seconds| (seconds * 1000.0) as Millis);
    checklist.check("auth_age", received.is_some_and(|time| time >= oldest), REASON, || {
        format!(
            "expected an auth_time from {}, received {}",
            timestamp(oldest),
            received.map_or("none".into(), timestamp)
        )
    })
}
