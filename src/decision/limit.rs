//! Holding a caller to a route's rate limits.
//!
//! All limits of a list but the first are checked before any is counted, so that a request which one of them
//! refuses does not use up the others.

use std::net::IpAddr;

use super::sources::Identity;
use crate::checklist::Checklist;
use crate::config::file::LimitBy;
use crate::rate_limit::{Key, Limiter};
use crate::rejection::Rejection;

/// Runs before any credential is looked up, so that it counts and stops guesses too.
pub async fn by_address(
    limiters: &[Limiter],
    client: IpAddr,
    checklist: &mut Checklist,
) -> Result<(), Rejection> {
    let by_address = limiters.iter().filter(|limiter| limiter.settings.by == LimitBy::Address);
    for limiter in by_address.clone().skip(1) {
        limiter.peek(Key::Address(client))?;
    }
    for limiter in by_address {
        admit(limiter, Key::Address(client), checklist).await?;
    }
    Ok(())
}

/// A caller with no valid credential counts by address.
pub async fn by_caller(
    limiters: &[Limiter],
    identity: Option<&Identity<'_>>,
    client: IpAddr,
    checklist: &mut Checklist,
) -> Result<(), Rejection> {
    let by_caller = limiters.iter().filter(|limiter| limiter.settings.by != LimitBy::Address);
    let name_for = |limiter: &Limiter| name_of(identity?, limiter.settings.by);
    for limiter in by_caller.clone().skip(1) {
        limiter.peek(key_of(identity, &name_for(limiter), client))?;
    }
    for limiter in by_caller {
        admit(limiter, key_of(identity, &name_for(limiter), client), checklist).await?;
    }
    Ok(())
}

fn key_of<'a>(
    identity: Option<&'a Identity<'_>>,
    name: &'a Option<(&'static str, String)>,
    client: IpAddr,
) -> Key<'a> {
    match identity.zip(name.as_ref()) {
        Some((identity, (kind, name))) => Key::Named { source: identity.source_name(), kind, name },
        None => Key::Address(client),
    }
}

/// The kind of name and the name under which a caller is counted. If the credential lacks the one that the
/// limit asks for, this falls back to the other of subject and client id, and then to the credential's hash.
fn name_of(identity: &Identity<'_>, by: LimitBy) -> Option<(&'static str, String)> {
    let claims = identity.claims()?;
    let client = || Some(("client_id", claims.identifier("client_id").or_else(|| claims.identifier("azp"))?));
    let subject = || Some(("subject", identity.subject()?));
    let named = if by == LimitBy::ClientId { client().or_else(subject) } else { subject().or_else(client) };
    named.or_else(|| Some(("credential", identity.id().to_string())))
}

async fn admit(limiter: &Limiter, key: Key<'_>, checklist: &mut Checklist) -> Result<(), Rejection> {
    if !checklist.is_on() {
        return limiter.admit(key).await;
    }
    checklist.note("rate_limit", true, || match key {
        Key::Address(address) => format!("a real request would count against the address {address}"),
        Key::Named { source, kind, .. } => {
            format!("a real request would count against its {kind} at `{source}`")
        }
    });
    Ok(())
}
