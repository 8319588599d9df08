//! Who is calling.

use http::request::Parts;

use super::origin;
use super::receive::Received;
use super::route::Route;
use super::sources::{Identity, Lookup};
use crate::checklist::Checklist;
use crate::clock::Millis;
use crate::config::Auth;
use crate::login::check_step_up;
use crate::rejection::{Reason, Rejection};
use crate::telemetry::Report;

#[derive(Default)]
pub struct Caller<'a> {
    pub identity: Option<Identity<'a>>,
    /// Sessions of the rules that the route does not accept. The app gets their tokens, but they identify nobody.
    pub others: Vec<Identity<'a>>,
    /// Why a credential on an `optional` route did not count.
    pub error: Option<Rejection>,
}

impl<'a> Caller<'a> {
    pub fn verified_credentials(&self) -> impl Iterator<Item = &Identity<'a>> {
        self.identity.iter().chain(&self.others)
    }

    pub(super) fn add_to(&self, report: &mut Report) {
        self.error.iter().for_each(|error| report.ignored_credential(error));
        self.verified_credentials().filter_map(Identity::real_token).for_each(|token| report.hide(token));
        if let Some(identity) = &self.identity {
            report.identified(identity.source_name(), || identity.loggable_subject());
        }
    }
}

/// The first accepted source that finds a credential decides who is calling. There is one exception: on a
/// route with `login`, a cookie that is stale, or too weak for the route's step-up, gives way to the next source
/// that finds a credential.
pub async fn identify<'a>(
    route: &'a Route,
    head: &Parts,
    received: &Received,
    trusted_origins: &[String],
    now: Millis,
    checklist: &mut Checklist,
) -> Result<Caller<'a>, Rejection> {
    let (auth, credentials, mut caller) = (route.settings.auth, &received.credentials, Caller::default());
    if auth == Auth::None || (route.settings.allow_preflight && origin::preflight_method(head).is_some()) {
        checklist.note("credential", true, || "none is read here; any that was sent is removed".into());
        return Ok(caller);
    }
    if let Some(what) = credentials.repeated {
        return Err(checklist.refuse(
            "credential",
            Reason::AmbiguousCredentials,
            format!("the request has too many {what}"),
        ));
    }
    let lookup = Lookup { credentials, accepted: &route.accepted, needs_claims: route.reads_claims, now };
    let found_after = |skipped| {
        route
            .accepted
            .iter()
            .enumerate()
            .skip(skipped)
            .find_map(|(at, source)| Some((at, source, source.find(lookup)?)))
    };
    let mut deciding = found_after(0);
    if deciding.is_none() {
        checklist.check("credential", auth == Auth::Optional, Reason::TokenMissing, || {
            let names = &route.settings.accept;
            format!("expected a credential of one of {names:?}, received none")
        })?;
    }
    let mut other_references =
        route.other_rules.iter().filter_map(|rule| rule.references(credentials).next());
    let uses_cookie = deciding.is_some_and(|(.., credential)| credential.in_cookie)
        || other_references.any(|credential| credential.in_cookie);
    if uses_cookie {
        origin::check(head, received, trusted_origins, checklist)?;
    }

    while let Some((at, source, credential)) = deciding.take() {
        // A browser cannot drop a cookie. If that one decided alone, no login would ever get past it.
        let may_give_way =
            || credential.in_cookie && !route.settings.login.is_empty() && found_after(at + 1).is_some();
        match source.verify(credential, lookup, checklist).await {
            Ok(identity) if may_give_way() && needs_step_up(route, &identity, now) => {
                deciding = found_after(at + 1)
            }
            Ok(identity) => caller.identity = Some(identity),
            Err(refusal) if refusal.reason.is_unauthenticated() && may_give_way() => {
                deciding = found_after(at + 1)
            }
            Err(refusal) if auth == Auth::Optional && refusal.reason.is_unauthenticated() => {
                caller.error = Some(refusal)
            }
            Err(rejection) => return Err(rejection),
        }
    }
    for rule in &route.other_rules {
        if rule.references(credentials).next().is_none() {
            continue;
        }
        // Boxed so that requests with one credential do not carry this state.
        match Box::pin(rule.verify(Lookup { needs_claims: false, ..lookup }, checklist)).await {
            Ok(session) => caller.others.push(Identity::Session(session)),
            Err(refusal) if refusal.reason.is_unauthenticated() => {}
            Err(rejection) => return Err(rejection),
        }
    }
    Ok(caller)
}

fn needs_step_up(route: &Route, identity: &Identity<'_>, now: Millis) -> bool {
    let check = |claims| check_step_up(&route.settings.step_up, claims, now, &mut Checklist::off());
    identity.claims().is_some_and(|claims| check(claims).is_err())
}
