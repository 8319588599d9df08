//! The kinds of credential. Each has a file that says where it is found, how it is verified, what its claims
//! are, what the app gets for it, and how an open stream checks it again.
//!
//! Every match here is exhaustive, so the compiler lists what a new kind lacks.

mod introspection;
mod jwt;
mod provider_session;
mod session;

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;

pub use introspection::{IntrospectionIdentity, IntrospectionSource};
pub use jwt::{JwtIdentity, JwtSource};
pub use session::{SessionIdentity, SessionSource};

use super::credentials::{Credential, Credentials};
use super::places::Places;
use crate::checklist::Checklist;
use crate::clock::Millis;
use crate::config::Config;
use crate::jwt::Claims;
use crate::login::{Login, Refresher};
use crate::provider::{KeySets, Provider};
use crate::rejection::Rejection;
use crate::signing::{Bearer, Signer};
use crate::store::{Id, Store};
use crate::telemetry::Background;

/// All the sources of one configuration.
pub struct Sources {
    all: Vec<Source>,
    pub logins: Vec<Arc<Login>>,
    /// The verifier of every issuer that has keys, including the issuers that only log browsers in.
    pub verifiers: Vec<Arc<crate::jwt::Issuer>>,
    key_sets: KeySets,
}

/// What the sources of one configuration are built from.
#[derive(Clone, Copy)]
pub struct Services<'a> {
    pub store: &'a Arc<Store>,
    pub signer: Option<&'a Arc<Signer>>,
    pub background: &'a Background,
}

/// A session rule or an issuer: something that can vouch for a caller.
#[derive(Clone)]
pub enum Source {
    Session(Arc<SessionSource>),
    Jwt(Arc<JwtSource>),
    Introspection(Arc<IntrospectionSource>),
}

/// A credential that its source has verified.
pub enum Identity<'a> {
    Session(SessionIdentity<'a>),
    Jwt(JwtIdentity<'a>),
    Introspection(IntrospectionIdentity<'a>),
}

/// What a source is given to find and verify a credential.
#[derive(Clone, Copy)]
pub struct Lookup<'a, 'r> {
    pub credentials: &'r Credentials,
    /// The sources that the request's route accepts.
    pub accepted: &'a [Source],
    pub needs_claims: bool,
    pub now: Millis,
}

/// The credential that opened a stream. Its source is known by name, because a reload replaces every source.
pub struct StreamCredential {
    kind: std::mem::Discriminant<Source>,
    source: String,
    token: Vec<u8>,
}

impl Sources {
    /// Each source adds to `places` where it looks. Key sets carry over from `earlier`.
    pub(super) fn new(
        config: &Config,
        services: Services<'_>,
        places: &mut Places,
        earlier: Option<&Self>,
    ) -> Self {
        let Services { store, signer, background } = services;
        let (mut all, mut logins, mut verifiers, mut key_sets) =
            (Vec::new(), Vec::new(), Vec::new(), KeySets::default());
        for issuer in &config.issuers {
            let verifier = key_sets.verifier(issuer, earlier.map(|earlier| &earlier.key_sets)).map(Arc::new);
            let provider =
                issuer.provider.as_ref().map(|settings| Arc::new(Provider::new(&issuer.name, settings)));
            logins.extend(Login::new(issuer, provider.as_ref(), verifier.as_ref(), config).map(Arc::new));
            if let Some(verifier) = verifier.clone().filter(|_| issuer.accepts_tokens) {
                all.push(Source::Jwt(Arc::new(JwtSource::of_issuer(issuer, verifier, config, places))));
            }
            let introspection = IntrospectionSource::new(issuer, provider.as_ref(), config, places);
            all.extend(introspection.map(|source| Source::Introspection(Arc::new(source))));
            verifiers.extend(verifier);
        }
        if let Some(signer) = signer {
            all.push(Source::Jwt(Arc::new(JwtSource::of_signer(signer, config, places))));
            verifiers.push(signer.issuer.clone());
        }
        let refresher = Refresher::new(store.clone(), background.clone());
        for rule in &config.sessions {
            all.push(Source::Session(Arc::new(SessionSource::new(rule, store, &logins, &refresher, places))));
        }
        places.checks_tokens = !config.issuers.is_empty() || signer.is_some();
        places.has_logins = !logins.is_empty();
        Self { all, logins, verifiers, key_sets }
    }

    pub fn login(&self, name: &str) -> Option<&Arc<Login>> {
        self.logins.iter().find(|login| login.name == name)
    }

    pub fn sessions(&self) -> impl Iterator<Item = &Arc<SessionSource>> + Clone {
        self.all.iter().filter_map(Source::as_session)
    }

    pub fn jwts(&self) -> impl Iterator<Item = &Arc<JwtSource>> + Clone {
        self.all.iter().filter_map(Source::as_jwt)
    }

    pub(super) fn named(&self, name: &str) -> impl Iterator<Item = &Source> {
        self.all.iter().filter(move |source| source.name() == name)
    }

    /// Whether a stream's credential is still valid. Cached answers count if they are no older
    /// than `max_age`.
    pub async fn still_holds(
        &self,
        credential: &StreamCredential,
        max_age: Duration,
    ) -> Result<bool, Rejection> {
        let source =
            self.named(&credential.source).find(|source| std::mem::discriminant(*source) == credential.kind);
        match source {
            Some(Source::Session(source)) => source.still_holds(&credential.token, max_age).await,
            Some(Source::Jwt(source)) => source.still_holds(&credential.token, max_age).await,
            Some(Source::Introspection(source)) => source.still_holds(&credential.token, max_age).await,
            None => Ok(false),
        }
    }
}

impl Source {
    pub fn name(&self) -> &str {
        match self {
            Self::Session(source) => &source.rule().name,
            Self::Jwt(source) => &source.verifier().name,
            Self::Introspection(source) => &source.name,
        }
    }

    /// The first credential that the request has for this source.
    pub(super) fn find<'r>(&self, lookup: Lookup<'_, 'r>) -> Option<&'r Credential> {
        match self {
            Self::Session(source) => source.references(lookup.credentials).next(),
            Self::Jwt(source) => source.find(lookup),
            Self::Introspection(source) => source.find(lookup),
        }
    }

    /// `credential` is the one that `find` gave.
    pub(super) async fn verify<'a>(
        &'a self,
        credential: &Credential,
        lookup: Lookup<'a, '_>,
        checklist: &mut Checklist,
    ) -> Result<Identity<'a>, Rejection> {
        match self {
            Self::Session(source) => source.verify(lookup, checklist).await.map(Identity::Session),
            Self::Jwt(source) => source.verify(credential, lookup, checklist).await.map(Identity::Jwt),
            Self::Introspection(source) => {
                source.verify(credential, lookup, checklist).await.map(Identity::Introspection)
            }
        }
    }

    pub fn as_session(&self) -> Option<&Arc<SessionSource>> {
        if let Self::Session(source) = self { Some(source) } else { None }
    }

    fn as_introspection(&self) -> Option<&Arc<IntrospectionSource>> {
        if let Self::Introspection(source) = self { Some(source) } else { None }
    }

    fn as_jwt(&self) -> Option<&Arc<JwtSource>> {
        if let Self::Jwt(source) = self { Some(source) } else { None }
    }
}

impl Identity<'_> {
    pub fn source_name(&self) -> &str {
        match self {
            Self::Session(identity) => &identity.source.rule().name,
            Self::Jwt(identity) => &identity.source.verifier().name,
            Self::Introspection(identity) => &identity.source.name,
        }
    }

    /// A hash of the credential.
    pub(super) fn id(&self) -> Id {
        match self {
            Self::Session(identity) => identity.session.id,
            Self::Jwt(identity) => identity.verified.id(),
            Self::Introspection(identity) => identity.answer.id,
        }
    }

    pub(super) fn subject(&self) -> Option<String> {
        match self {
            Self::Session(identity) => identity.session.record.subject.as_deref().map(str::to_owned),
            Self::Jwt(_) | Self::Introspection(_) => self.claims()?.subject(),
        }
    }

    /// The subject, unless logging it would give a token away.
    pub fn loggable_subject(&self) -> Option<String> {
        match self {
            Self::Session(identity) => identity.loggable_subject(),
            Self::Jwt(_) | Self::Introspection(_) => self.subject(),
        }
    }

    /// A session has claims only if its lookup needed them.
    pub fn claims(&self) -> Option<&Claims> {
        match self {
            Self::Session(identity) => identity.claims(),
            Self::Jwt(identity) => Some(identity.claims()),
            Self::Introspection(identity) => Some(identity.claims()),
        }
    }

    /// The token that the app gets and the client does not have.
    pub fn real_token(&self) -> Option<&[u8]> {
        match self {
            Self::Session(identity) => Some(identity.real_token()),
            Self::Jwt(_) | Self::Introspection(_) => None,
        }
    }

    /// Adds the header in which the app gets this credential's token.
    pub(super) fn add_token(&self, headers: &mut HeaderMap) -> Result<(), Rejection> {
        match self {
            Self::Session(identity) => identity.add_token(headers),
            Self::Jwt(identity) => identity.add_token(headers),
            Self::Introspection(identity) => identity.add_token(headers),
        }
    }

    /// Whom the gateway's own JWT is made for, on a route with `forward: signed`.
    pub(super) fn bearer<'a>(&'a self, claims: &'a Claims) -> Bearer<'a> {
        let (id, subject) = match self {
            Self::Session(identity) => (identity.claims_id(), identity.session.record.subject.as_deref()),
            Self::Jwt(identity) => (identity.verified.id(), None),
            Self::Introspection(identity) => (identity.answer.claims_id, None),
        };
        Bearer { id, source: self.source_name(), subject, claims }
    }

    pub fn for_stream(&self) -> StreamCredential {
        let (source, credential) = match self {
            Self::Session(identity) => (Source::Session(identity.source.clone()), &identity.credential),
            Self::Jwt(identity) => (Source::Jwt(identity.source.clone()), &identity.credential),
            Self::Introspection(identity) => {
                (Source::Introspection(identity.source.clone()), &identity.credential)
            }
        };
        let kind = std::mem::discriminant(&source);
        StreamCredential { kind, source: source.name().to_owned(), token: credential.token().to_vec() }
    }
}
