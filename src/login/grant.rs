//! What a provider granted at a login, as the session's record holds it.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::clock::Millis;
use crate::config::file::RealToken;
use crate::jwt::Claims;
use crate::store::{self, Kind, Record};

/// A token is refreshed when a fifth of its lifetime is left, or this much if that is less.
const LONGEST_LEAD: Millis = 30_000;
/// How often claims are renewed when the provider does not say how long its token lasts.
const REFRESH_WITHOUT_EXPIRY: Millis = 3_600_000;
const LONGEST_BACKOFF: Millis = 8000;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Grant {
    /// The name of the issuer.
    pub issuer: String,
    /// The claims of the ID token and of userinfo, and the granted scopes as `scope`.
    pub claims: Map<String, Value>,
    pub access_token: String,
    pub access_expires_at: Option<Millis>,
    pub id_token: Option<String>,
    pub id_expires_at: Option<Millis>,
    pub refresh_token: Option<String>,
    pub received_at: Millis,
    /// Set while one replica refreshes: its random id, and until when the others must wait.
    pub(super) lease: Option<(u64, Millis)>,
    /// After a refresh that failed, none is tried before this.
    pub(super) retry_at: Millis,
    pub(super) failures: u32,
}

impl Grant {
    /// `None` for a session that the app made.
    pub fn of(record: &Record) -> store::Result<Option<Self>> {
        let parse = || {
            serde_json::from_slice(&record.payload).map_err(|_| {
                store::Error::Unavailable("a session has a form that this reftoken cannot read".into())
            })
        };
        (record.kind == Kind::ProviderSession).then(parse).transpose()
    }

    pub fn to_payload(&self) -> Bytes {
        serde_json::to_vec(self).expect("a grant is plain JSON").into()
    }

    pub fn parsed_claims(&self) -> Claims {
        Claims::from_json(crate::text::ascii_json(&self.claims)).unwrap_or_default()
    }

    /// `None` if the login gave no token of that kind.
    pub fn real_token(&self, kind: RealToken) -> Option<String> {
        match kind {
            RealToken::Claims => Some(crate::text::ascii_json(&self.claims)),
            RealToken::AccessToken => Some(self.access_token.clone()),
            RealToken::IdToken => self.id_token.clone(),
        }
    }

    /// When the real token may no longer go to the app. Claims that cannot be renewed last as long as the session.
    pub fn expires_at(&self, kind: RealToken) -> Option<Millis> {
        match kind {
            RealToken::Claims => self.access_expires_at.filter(|_| self.refresh_token.is_some()),
            RealToken::AccessToken => self.access_expires_at,
            RealToken::IdToken => self.id_expires_at,
        }
    }

    /// `None` without a refresh token.
    pub fn refresh_at(&self, kind: RealToken) -> Option<Millis> {
        let due = match self.expires_at(kind) {
            Some(end) => end - LONGEST_LEAD.min(end.saturating_sub(self.received_at) / 5),
            None => self.received_at + REFRESH_WITHOUT_EXPIRY,
        };
        self.refresh_token.as_ref().map(|_| due.max(self.retry_at))
    }

    /// Puts off the next refresh, for twice as long after each failure.
    pub(super) fn back_off(&mut self, now: Millis) {
        self.retry_at = now + LONGEST_BACKOFF.min(1000 << self.failures.min(8));
        self.failures += 1;
    }
}
