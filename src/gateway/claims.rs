//! The caller's claims. A session's are parsed only where something reads them, and then once.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use super::Gateway;
use super::identify::{Caller, Identity};
use crate::cache::{Cache, Cached, weight_of_token};
use crate::config::{Forward, Route};
use crate::jwt::Claims;
use crate::store::Id;

/// A token's own claims, or a session's from the cache.
pub enum CallerClaims<'a> {
    Token(&'a Claims),
    Session(Arc<SessionClaims>),
}

/// A session's real token never changes, so its id is key enough.
pub struct SessionClaims(Id, Claims);

impl SessionClaims {
    pub fn cache() -> Cache<Self> {
        Cache::new(10_000, Duration::from_secs(3600))
    }
}

impl Cached for SessionClaims {
    type Key = Id;

    fn key(&self) -> &Id {
        &self.0
    }

    fn weight(&self) -> usize {
        weight_of_token(self.1.object.size())
    }
}

impl Deref for CallerClaims<'_> {
    type Target = Claims;

    fn deref(&self) -> &Claims {
        match self {
            Self::Token(claims) => claims,
            Self::Session(cached) => &cached.1,
        }
    }
}

impl Gateway {
    /// `None` for nobody, and for a session whose claims nothing on this route reads.
    pub(super) fn claims<'a>(&self, route: &Route, caller: &'a Caller) -> Option<CallerClaims<'a>> {
        let session = match caller.identity.as_ref()? {
            Identity::Token { verified, .. } => return Some(CallerClaims::Token(&verified.claims)),
            Identity::Session(held) => &held.session,
        };
        let needed =
            !(route.scopes.is_empty() && route.claims.is_empty() && self.config.claim_headers.is_empty())
                || route.forward == Forward::Signed;
        let parse = || {
            let parsed = Arc::new(SessionClaims(session.id, Claims::of_real_token(&session.record.payload)));
            self.session_claims.insert(parsed.clone());
            parsed
        };
        needed.then(|| CallerClaims::Session(self.session_claims.get(&session.id).unwrap_or_else(parse)))
    }
}
