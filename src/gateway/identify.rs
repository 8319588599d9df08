//! Who is calling.

use std::sync::Arc;

use http::request::Parts;

use super::arrival::Arrival;
use super::credentials::{Credential, Presented};
use super::{Gateway, origin};
use crate::clock::{Millis, timestamp};
use crate::config::{Accepted, Auth, Route};
use crate::jwt::{self, Verified};
use crate::rejection::{Reason, Rejection};
use crate::session::Session;
use crate::store::CACHED;
use crate::trace::Trace;

#[derive(Default)]
pub struct Caller {
    pub identity: Option<Identity>,
    /// Sessions of the rules that the route does not accept: translated, but identifying nobody.
    pub others: Vec<Held>,
    /// Why a credential on an `optional` route did not count.
    pub error: Option<Rejection>,
}

pub enum Identity {
    Session(Held),
    Token { issuer: usize, verified: Arc<Verified>, credential: Credential },
}

/// A live session, and the reference by which the caller holds it.
pub struct Held {
    pub rule: usize,
    pub session: Session,
    pub credential: Credential,
}

impl Caller {
    pub fn sessions(&self) -> impl Iterator<Item = &Held> {
        let identifying = if let Some(Identity::Session(held)) = &self.identity { Some(held) } else { None };
        identifying.into_iter().chain(&self.others)
    }
}

impl Gateway {
    pub(super) async fn identify(
        &self,
        route: &Route,
        head: &Parts,
        arrival: &Arrival,
        now: Millis,
        trace: &mut Trace,
    ) -> Result<Caller, Rejection> {
        let mut caller = Caller::default();
        if route.auth == Auth::None || (route.allow_preflight && origin::preflight_method(head).is_some()) {
            trace.note("credential", true, || "none is read here; any that was sent is removed".into());
            return Ok(caller);
        }
        let presented = &arrival.presented;
        if let Some(what) = presented.repeated {
            return Err(trace.refuse(
                "credential",
                Reason::AmbiguousCredentials,
                format!("the request has too many {what}"),
            ));
        }
        let deciding = route.accept.iter().find_map(|accepted| match *accepted {
            Accepted::Session(rule) => {
                presented.references(rule).next().map(|credential| (*accepted, credential))
            }
            Accepted::Issuer(issuer) => {
                self.places.token_for(issuer, presented).map(|credential| (*accepted, credential))
            }
        });
        if deciding.is_none() {
            trace.check("credential", route.auth == Auth::Optional, Reason::TokenMissing, || {
                let names: Vec<_> = route.accept.iter().map(|accepted| self.name_of(*accepted)).collect();
                format!("expected a credential of one of {names:?}, received none")
            })?;
        }
        let other_rules = || {
            let unaccepted =
                (0..self.sessions.len()).filter(|rule| !route.accept.contains(&Accepted::Session(*rule)));
            unaccepted.filter_map(|rule| Some((rule, presented.references(rule).next()?)))
        };
        if deciding.is_some_and(|(_, credential)| credential.in_cookie)
            || other_rules().any(|(_, credential)| credential.in_cookie)
        {
            origin::check(head, arrival, &self.config.trusted_origins, trace)?;
        }

        let identity = match deciding {
            Some((Accepted::Session(rule), _)) => {
                Some(self.session(rule, presented, now, trace).await.map(Identity::Session))
            }
            Some((Accepted::Issuer(_), credential)) => Some(self.token(route, credential, now, trace).await),
            None => None,
        };
        match identity.transpose() {
            Ok(identity) => caller.identity = identity,
            Err(refusal) if route.auth == Auth::Optional && refusal.reason.is_unauthenticated() => {
                caller.error = Some(refusal)
            }
            Err(rejection) => return Err(rejection),
        }
        for (rule, _) in other_rules() {
            match self.session(rule, presented, now, trace).await {
                Ok(held) => caller.others.push(held),
                Err(refusal) if refusal.reason.is_unauthenticated() => {}
                Err(rejection) => return Err(rejection),
            }
        }
        Ok(caller)
    }

    pub(super) fn name_of(&self, accepted: Accepted) -> &str {
        match accepted {
            Accepted::Session(rule) => &self.sessions[rule].rule.name,
            Accepted::Issuer(issuer) => &self.issuer(issuer).name,
        }
    }

    /// The header decides if there is one. Otherwise all the rule's cookies are tried, as a browser
    /// can hold a stale one for another path or domain.
    async fn session(
        &self,
        rule: usize,
        presented: &Presented,
        now: Millis,
        trace: &mut Trace,
    ) -> Result<Held, Rejection> {
        let sessions = &self.sessions[rule];
        let mut live: Option<Held> = None;
        for credential in presented.references(rule) {
            let found = if trace.is_on() {
                Box::pin(sessions.find(credential.token(), CACHED, now)).await
            } else {
                sessions.resolve(credential.token(), now).await
            };
            match (found?, &live) {
                (Some(session), None) => live = Some(Held { rule, session, credential: credential.clone() }),
                (Some(session), Some(first)) if !session.is_same_user(&first.session) => {
                    return Err(trace.refuse(
                        "session",
                        Reason::AmbiguousCredentials,
                        "two cookies hold live sessions of different subjects",
                    ));
                }
                _ => {}
            }
            if !credential.in_cookie {
                break;
            }
        }
        let name = &sessions.rule.name;
        let Some(held) = live else {
            sessions.unknown.increment(1);
            return Err(trace.refuse(
                "session",
                Reason::SessionUnknown,
                format!("the store has no live session of the rule `{name}` for this reference"),
            ));
        };
        trace.note("session", true, || {
            format!(
                "{} of the rule `{name}`, live until {}",
                held.session.id,
                timestamp(held.session.record.lapses_at)
            )
        });
        Ok(held)
    }

    /// Any accepted issuer that looks where the token was may vouch for it.
    async fn token(
        &self,
        route: &Route,
        credential: &Credential,
        now: Millis,
        trace: &mut Trace,
    ) -> Result<Identity, Rejection> {
        let (size, limit) = (credential.token().len(), self.config.limits.token_size.0);
        if size > limit {
            return Err(trace.refuse(
                "size",
                Reason::TokenMalformed,
                format!("expected up to {limit} bytes (limits.token_size), received {size}"),
            ));
        }
        let issuers = self.readers_of(route, credential);
        let (issuer, verified) = jwt::verify_among(issuers, credential.token(), now, trace).await?;
        if let Some(signer) = self.signer_behind(issuer) {
            signer.check_standing(&verified, CACHED, now, trace).await?;
        }
        Ok(Identity::Token { issuer, verified, credential: credential.clone() })
    }

    fn readers_of<'a>(
        &'a self,
        route: &'a Route,
        credential: &'a Credential,
    ) -> impl Iterator<Item = (usize, &'a jwt::Issuer)> + Clone + Send + Sync {
        route.accept.iter().filter_map(move |accepted| match *accepted {
            Accepted::Issuer(at) if self.places.is_read_by(credential, at) => Some((at, self.issuer(at))),
            _ => None,
        })
    }
}
