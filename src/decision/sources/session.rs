//! A reference in a header or a cookie, which stands for a session in the store.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;

use super::Lookup;
use crate::cache::{Cache, Cached, weight_of_token};
use crate::clock::{self, timestamp};
use crate::config::{SessionRule, TokenSource};
use crate::decision::credentials::{Credential, Credentials, PlaceId};
use crate::decision::places::{Holds, Places};
use crate::decision::token_header::token_value;
use crate::jwt::Claims;
use crate::rejection::{Reason, Rejection};
use crate::session::{Session, Sessions};
use crate::store::{CACHED, Id, Store};
use crate::trace::Trace;

pub struct SessionSource {
    pub sessions: Sessions,
    /// The rule's header, and then its cookie.
    places: Vec<PlaceId>,
    parsed: Cache<Parsed>,
}

pub struct SessionIdentity<'a> {
    pub source: &'a Arc<SessionSource>,
    pub session: Session,
    pub credential: Credential,
    parsed: Option<Arc<Parsed>>,
}

/// The claims in a session's real token. That token never changes, so the session's id is key enough.
struct Parsed {
    id: Id,
    claims: Claims,
}

impl SessionSource {
    pub(super) fn new(rule: &SessionRule, store: &Arc<Store>, places: &mut Places) -> Self {
        let header = rule.header.as_ref().map(|header| TokenSource::Header(header.place.clone()));
        let cookie = rule.cookie.as_ref().map(|cookie| TokenSource::Cookie(cookie.place.name().to_owned()));
        let holds = Holds::References { length: rule.reference_length() };
        Self {
            sessions: Sessions::new(rule.clone(), store.clone()),
            places: header.into_iter().chain(cookie).map(|place| places.add(place, holds.clone())).collect(),
            parsed: Cache::new(10_000, Duration::from_secs(3600)),
        }
    }

    pub fn rule(&self) -> &SessionRule {
        &self.sessions.rule
    }

    /// The reference in the rule's header, if there is one, and then those in its cookies.
    pub fn references<'r>(&self, credentials: &'r Credentials) -> impl Iterator<Item = &'r Credential> {
        credentials.all().iter().filter(|credential| self.places.contains(&credential.place))
    }

    /// A reference in the header decides alone. Otherwise all the rule's cookies are tried, because a browser
    /// can hold a stale one for another path or domain.
    pub async fn verify(
        self: &Arc<Self>,
        lookup: Lookup<'_, '_>,
        trace: &mut Trace,
    ) -> Result<SessionIdentity<'_>, Rejection> {
        let mut live: Option<(Session, &Credential)> = None;
        for credential in self.references(lookup.credentials) {
            // `explain` writes nothing, so it does not count as a use of the session.
            let found = if trace.is_on() {
                Box::pin(self.sessions.find(credential.token(), CACHED, lookup.now)).await
            } else {
                self.sessions.resolve(credential.token(), lookup.now).await
            };
            match (found?, &live) {
                (Some(session), None) => live = Some((session, credential)),
                (Some(session), Some((first, _))) if !session.is_same_user(first) => {
                    let detail = "two cookies hold live sessions of different subjects";
                    return Err(trace.refuse("session", Reason::AmbiguousCredentials, detail));
                }
                (Some(_), Some(_)) | (None, _) => {}
            }
            if !credential.in_cookie {
                break;
            }
        }
        let name = &self.rule().name;
        let Some((session, credential)) = live else {
            self.sessions.unknown.increment(1);
            let detail = format!("the store has no live session of the rule `{name}` for this reference");
            return Err(trace.refuse("session", Reason::SessionUnknown, detail));
        };
        trace.note("session", true, || {
            format!("{} of the rule `{name}`, live until {}", session.id, timestamp(session.record.lapses_at))
        });
        let parsed = lookup.needs_claims.then(|| self.parse(&session));
        Ok(SessionIdentity { source: self, session, credential: credential.clone(), parsed })
    }

    pub(super) async fn still_holds(&self, reference: &[u8], max_age: Duration) -> Result<bool, Rejection> {
        Ok(self.sessions.find(reference, max_age, clock::now()).await?.is_some())
    }

    fn parse(&self, session: &Session) -> Arc<Parsed> {
        self.parsed.get(&session.id).unwrap_or_else(|| {
            let parsed =
                Arc::new(Parsed { id: session.id, claims: Claims::of_real_token(&session.record.payload) });
            self.parsed.insert(parsed.clone());
            parsed
        })
    }
}

impl SessionIdentity<'_> {
    pub fn claims(&self) -> Option<&Claims> {
        self.parsed.as_ref().map(|parsed| &parsed.claims)
    }

    pub(super) fn real_token(&self) -> &bytes::Bytes {
        &self.session.record.payload
    }

    /// An app may use the user's id as the real token too, and then it must not be logged.
    pub(super) fn loggable_subject(&self) -> Option<String> {
        let subject = self.session.record.subject.as_deref();
        subject.filter(|subject| subject.as_bytes() != self.real_token()).map(str::to_owned)
    }

    pub(super) fn add_token(&self, headers: &mut HeaderMap) -> Result<(), Rejection> {
        let name = &self.source.rule().real_header;
        headers.insert(name, token_value(name, self.real_token().clone())?);
        Ok(())
    }
}

impl Cached for Parsed {
    type Key = Id;

    fn key(&self) -> &Id {
        &self.id
    }

    fn weight(&self) -> usize {
        weight_of_token(self.claims.object.size())
    }
}
