//! A reference in a header or a cookie, which stands for a session in the store.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;

use super::Lookup;
use super::provider_session::ProviderSession;
use crate::cache::{Cache, Cached, weight_of_token};
use crate::checklist::Checklist;
use crate::clock::{self, timestamp};
use crate::config::{Scheme, SessionRule, TokenPlace};
use crate::decision::credentials::{Credential, Credentials, PlaceId};
use crate::decision::header_places::Holds;
use crate::decision::places::Places;
use crate::decision::token_header::token_value;
use crate::jwt::Claims;
use crate::login::{Grant, Login, Refresher};
use crate::rejection::{Reason, Rejection};
use crate::session::{Session, Sessions};
use crate::store::{CACHED, Id, Kind, Store};

pub struct SessionSource {
    pub sessions: Sessions,
    /// The rule's header, and then its cookie.
    places: Vec<PlaceId>,
    parsed: Cache<Parsed>,
    /// The logins that end in a session of this rule.
    pub logins: Vec<Arc<Login>>,
    refresher: Arc<Refresher>,
}

pub struct SessionIdentity<'a> {
    pub source: &'a Arc<SessionSource>,
    pub session: Session,
    pub credential: Credential,
    parsed: Option<Arc<Parsed>>,
}

/// What was read from one revision of a session's record.
struct Parsed {
    id: Id,
    revision: u64,
    claims: Claims,
    provider: Option<ProviderSession>,
}

impl SessionSource {
    pub(super) fn new(
        rule: &SessionRule,
        store: &Arc<Store>,
        logins: &[Arc<Login>],
        refresher: &Arc<Refresher>,
        places: &mut Places,
    ) -> Self {
        let header =
            rule.header.as_ref().map(|header| TokenPlace::Header(header.place.clone(), Scheme::Usual));
        let cookie = rule.cookie.as_ref().map(|cookie| TokenPlace::Cookie(cookie.place.name().to_owned()));
        let holds = Holds::References { length: rule.reference_length(), prefix: rule.prefix.clone() };
        Self {
            sessions: Sessions::new(rule.clone(), store.clone()),
            places: header.into_iter().chain(cookie).map(|place| places.add(place, holds.clone())).collect(),
            parsed: Cache::new(10_000, Duration::from_secs(3600)),
            logins: logins.iter().filter(|login| login.settings.session == rule.name).cloned().collect(),
            refresher: refresher.clone(),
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
        checklist: &mut Checklist,
    ) -> Result<SessionIdentity<'_>, Rejection> {
        let mut live: Option<(Session, &Credential)> = None;
        for credential in self.references(lookup.credentials) {
            // `explain` writes nothing, so it does not count as a use of the session.
            let found = if checklist.is_on() {
                Box::pin(self.sessions.find(credential.token(), CACHED, lookup.now)).await
            } else {
                self.sessions.resolve(credential.token(), lookup.now).await
            };
            match (found?, &live) {
                (Some(session), None) => live = Some((session, credential)),
                (Some(session), Some((first, _))) if !session.is_same_user(first) => {
                    let detail = "two cookies hold live sessions of different subjects";
                    return Err(checklist.refuse("session", Reason::AmbiguousCredentials, detail));
                }
                (Some(_), Some(_)) | (None, _) => {}
            }
            if !credential.in_cookie {
                break;
            }
        }
        let Some((session, credential)) = live else { return Err(self.unknown(checklist)) };
        let mut identity =
            SessionIdentity { source: self, session, credential: credential.clone(), parsed: None };
        if lookup.needs_claims || identity.session.record.kind == Kind::ProviderSession {
            identity.parsed = Some(self.parse(&identity.session)?.ok_or_else(|| self.unknown(checklist))?);
        }
        if identity
            .provider()
            .is_some_and(|provider| provider.is_due(lookup.now) || provider.expires_at <= lookup.now)
        {
            // Boxed so that other requests do not carry this state.
            Box::pin(self.renew(&mut identity, checklist)).await?;
        }
        checklist.note("session", true, || {
            let (Session { id, record }, name) = (&identity.session, &self.rule().name);
            let login =
                identity.provider().map(|provider| format!(", from a login at `{}`", provider.login.name));
            format!(
                "{id} of the rule `{name}`, live until {}{}",
                timestamp(record.lapses_at),
                login.unwrap_or_default()
            )
        });
        Ok(identity)
    }

    pub(super) async fn still_holds(&self, reference: &[u8], max_age: Duration) -> Result<bool, Rejection> {
        match self.sessions.find(reference, max_age, clock::now()).await? {
            Some(session) if session.record.kind == Kind::ProviderSession => {
                Ok(self.parse(&session)?.is_some())
            }
            found => Ok(found.is_some()),
        }
    }

    /// Refreshes the provider's tokens if that is due. While that fails, the old token serves until it expires.
    async fn renew(
        &self,
        identity: &mut SessionIdentity<'_>,
        checklist: &mut Checklist,
    ) -> Result<(), Rejection> {
        let (id, mut failure) = (identity.session.id, None);
        if let Some(provider) = identity.provider().filter(|provider| provider.is_due(clock::now())) {
            if checklist.is_on() {
                checklist.note("refresh", true, || {
                    "is due; a real request would refresh the provider's tokens first".into()
                });
                return Ok(());
            }
            match self
                .refresher
                .refresh(&provider.login, id, identity.credential.token(), provider.expires_at)
                .await
            {
                Ok(record) => {
                    identity.session.record = record.ok_or_else(|| self.unknown(checklist))?;
                    identity.parsed =
                        Some(self.parse(&identity.session)?.ok_or_else(|| self.unknown(checklist))?);
                }
                Err(outage) => failure = Some(outage),
            }
        }
        match identity.provider().filter(|provider| provider.expires_at <= clock::now()) {
            None => Ok(()),
            Some(provider) if !provider.can_be_refreshed() => Err(self.unknown(checklist)),
            Some(_) => Err(failure.unwrap_or_else(|| {
                checklist.refuse(
                    "refresh",
                    Reason::ProviderUnavailable,
                    "the provider's token has expired, and the last refresh failed",
                )
            })),
        }
    }

    /// Gives `None` for a session that this configuration no longer admits.
    fn parse(&self, session: &Session) -> Result<Option<Arc<Parsed>>, Rejection> {
        let (id, record) = (session.id, &session.record);
        if let Some(parsed) = self.parsed.get(&id).filter(|parsed| parsed.revision == record.revision) {
            return Ok(Some(parsed));
        }
        let (provider, claims) = match Grant::of(record)? {
            None => (None, Claims::of_real_token(&record.payload)),
            Some(grant) => match ProviderSession::read(session, &grant, &self.logins) {
                Some((provider, claims)) => (Some(provider), claims),
                None => return Ok(None),
            },
        };
        let parsed = Arc::new(Parsed { id, revision: record.revision, claims, provider });
        self.parsed.insert(parsed.clone());
        Ok(Some(parsed))
    }

    fn unknown(&self, checklist: &mut Checklist) -> Rejection {
        self.sessions.unknown.increment(1);
        let detail =
            format!("the store has no live session of the rule `{}` for this reference", self.rule().name);
        checklist.refuse("session", Reason::SessionUnknown, detail)
    }
}

impl SessionIdentity<'_> {
    pub fn claims(&self) -> Option<&Claims> {
        self.parsed.as_ref().map(|parsed| &parsed.claims)
    }

    pub(super) fn real_token(&self) -> &bytes::Bytes {
        self.provider().map_or(&self.session.record.payload, |provider| &provider.real_token)
    }

    /// An id for the session together with its current claims. It changes when a refresh renews them.
    pub(super) fn claims_id(&self) -> Id {
        self.provider().map_or(self.session.id, |provider| provider.claims_id)
    }

    fn provider(&self) -> Option<&ProviderSession> {
        self.parsed.as_ref()?.provider.as_ref()
    }

    /// An app may use the user's id as the real token too, and then it must not be logged.
    pub fn loggable_subject(&self) -> Option<String> {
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
        weight_of_token(
            self.claims.object.size()
                + self.provider.as_ref().map_or(0, |provider| provider.real_token.len()),
        )
    }
}
