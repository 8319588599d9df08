//! What is special about a session that a login at a provider made: its real token expires, and is refreshed.

use std::sync::Arc;

use bytes::Bytes;

use crate::clock::Millis;
use crate::jwt::Claims;
use crate::login::{Grant, Login};
use crate::session::Session;
use crate::store::Id;

/// All that a request needs of the session's grant.
pub struct ProviderSession {
    pub login: Arc<Login>,
    pub real_token: Bytes,
    /// Changes with each refresh, so that a JWT made from older claims is not used again.
    pub claims_id: Id,
    refresh_at: Option<Millis>,
    pub expires_at: Millis,
}

impl ProviderSession {
    /// Gives `None` if the configuration no longer has this login, or no longer allows this user.
    pub fn read(session: &Session, grant: &Grant, logins: &[Arc<Login>]) -> Option<(Self, Claims)> {
        let login = logins.iter().find(|login| login.name == grant.issuer)?;
        let (kind, claims) = (login.settings.real_token, grant.parsed_claims());
        login.check_allowed(&claims).ok()?;
        let read = Self {
            login: login.clone(),
            real_token: grant.real_token(kind)?.into(),
            claims_id: Id::of(&session.id.to_string(), &grant.received_at.to_be_bytes()),
            refresh_at: grant.refresh_at(kind),
            expires_at: grant.expires_at(kind).unwrap_or(Millis::MAX),
        };
        Some((read, claims))
    }

    pub fn can_be_refreshed(&self) -> bool {
        self.refresh_at.is_some()
    }

    pub fn is_due(&self, now: Millis) -> bool {
        self.refresh_at.is_some_and(|due| due <= now)
    }
}
