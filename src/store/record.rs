//! What the store holds, and the names by which it is found.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::clock::Millis;
use crate::crypto::{random, sha256, truncated};

/// A hash of a record's reference. It can be shown and revoked, but opens nothing.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Id(pub(super) [u8; Id::SIZE]);

/// Names a record: by its id, and by its reference if the caller has that. Without the reference, the payload
/// cannot be decrypted.
#[derive(Clone, Copy)]
pub struct Handle<'a> {
    pub id: Id,
    pub(super) reference: Option<&'a [u8]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Session = 1,
    Family = 2,
    Link = 3,
    KeyRing = 4,
    /// A session that a login at a provider made. Its payload holds that provider's tokens.
    ProviderSession = 5,
}

#[derive(Clone)]
pub struct Record {
    pub kind: Kind,
    pub subject: Option<Box<str>>,
    pub client_id: Option<Box<str>>,
    pub created_at: Millis,
    /// The latest that the record can end.
    pub expires_at: Millis,
    /// When it ends unless it is used again. Never after `expires_at`.
    pub lapses_at: Millis,
    /// Random and new with each write, so that a swap can tell what it replaces.
    pub revision: u64,
    pub payload: Bytes,
    pub details: Option<Arc<Details>>,
    /// The position in `store.secrets` of the secret that opened it.
    pub(super) sealed_by: usize,
}

/// More facts that can be read without the reference. A release ignores those that it does not know.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Details {
    /// The name of the session's rule.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rule: Option<Arc<str>>,
    /// The name that was given when the session was created through the control API.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Set for an API key, which is also indexed by its rule.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_key: bool,
    /// The start of the hour in which an API key was last used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_used_at: Option<Millis>,
    /// The names under which a provider's logout finds the session.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub provider_names: Vec<String>,
    /// When the login happened by the provider's clock, in seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider_time: Option<u64>,
}

/// Whose records to list or revoke.
#[derive(Clone, Copy)]
pub enum Owner<'a> {
    Subject(&'a str),
    Client(&'a str),
    /// One of `Details::provider_names`.
    Provider(&'a str),
    /// A rule whose sessions are API keys.
    Rule(&'a str),
}

/// The hashed name of one owner's index.
pub(super) type IndexKey = [u8; 16];

/// A record's place in an index, which is ordered by age.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub created_at: Millis,
    pub id: Id,
}

impl Id {
    pub(super) const SIZE: usize = 20;

    /// `domain` keeps apart the references of different rules and kinds of token.
    pub fn of(domain: &str, reference: &[u8]) -> Self {
        Self(truncated(&sha256(&[domain.as_bytes(), b"\0", reference])))
    }

    pub fn parse(text: &str) -> Option<Self> {
        hex::decode(text).ok()?.try_into().ok().map(Self)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl<'a> Handle<'a> {
    pub fn new(domain: &str, reference: &'a [u8]) -> Self {
        Self { id: Id::of(domain, reference), reference: Some(reference) }
    }

    /// For a reference whose id has been worked out before.
    pub fn known(id: Id, reference: &'a [u8]) -> Self {
        Self { id, reference: Some(reference) }
    }

    pub fn by_id(id: Id) -> Self {
        Self { id, reference: None }
    }
}

impl Record {
    pub const NEVER: Millis = Millis::MAX;

    /// Copies `payload`, which is often a slice of a far larger network buffer.
    pub fn new(kind: Kind, payload: &[u8], created_at: Millis, expires_at: Millis) -> Self {
        Self {
            kind,
            subject: None,
            client_id: None,
            created_at,
            expires_at,
            lapses_at: expires_at,
            revision: u64::from_be_bytes(random()),
            payload: Bytes::copy_from_slice(payload),
            details: None,
            sealed_by: 0,
        }
    }

    /// An empty record that only says that something has happened. It is stored as a link, because every
    /// release can read that kind.
    pub fn marker(now: Millis, expires_at: Millis) -> Self {
        Self::new(Kind::Link, b"", now, expires_at)
    }

    pub fn owned_by(self, subject: Option<&str>, client_id: Option<&str>) -> Self {
        Self { subject: subject.map(Into::into), client_id: client_id.map(Into::into), ..self }
    }

    /// The next revision of this record.
    pub fn revised(&self, payload: Bytes) -> Self {
        // A payload that was just serialised has spare capacity, which its footprint would not count.
        let payload = Bytes::copy_from_slice(&payload);
        Self { revision: u64::from_be_bytes(random()), payload, ..self.clone() }
    }

    /// `None` if the record is not a session, or is from a release that did not note the rule.
    pub fn rule(&self) -> Option<&str> {
        self.details.as_ref()?.rule.as_deref()
    }

    pub fn is_live(&self, now: Millis) -> bool {
        now < self.lapses_at
    }

    pub fn is_sealed_by_older_secret(&self) -> bool {
        self.sealed_by > 0
    }

    pub(super) fn owners(&self) -> impl Iterator<Item = Owner<'_>> {
        let key_rule = self.rule().filter(|_| self.details.as_ref().is_some_and(|details| details.is_key));
        let single = [
            self.subject.as_deref().map(Owner::Subject),
            self.client_id.as_deref().map(Owner::Client),
            key_rule.map(Owner::Rule),
        ];
        let at_provider = self.details.iter().flat_map(|details| &details.provider_names);
        single.into_iter().flatten().chain(at_provider.map(|name| Owner::Provider(name)))
    }

    /// The memory that it takes, with its share of tables and indexes.
    pub(super) fn footprint(&self) -> usize {
        const OVERHEAD: usize = 480;
        OVERHEAD + self.payload.len() + self.owners().map(|owner| owner.parts()[1].len()).sum::<usize>()
    }
}

impl<'a> Owner<'a> {
    /// The parts that are hashed to make this owner's index key.
    pub(super) fn parts(self) -> [&'a [u8]; 2] {
        match self {
            Self::Subject(subject) => [b"subject\0", subject.as_bytes()],
            Self::Client(client) => [b"client\0", client.as_bytes()],
            Self::Provider(name) => [b"provider\0", name.as_bytes()],
            Self::Rule(name) => [b"rule\0", name.as_bytes()],
        }
    }
}

impl Position {
    /// A position that sorts after every real one.
    pub const END: Self = Self::before(Millis::MAX);

    /// A position that sorts after exactly those records that were created before `time`.
    pub const fn before(time: Millis) -> Self {
        Self { created_at: time, id: Id([0; Id::SIZE]) }
    }

    pub(super) fn of(id: Id, record: &Record) -> Self {
        Self { created_at: record.created_at, id }
    }

    /// Bytes that sort as the positions do.
    pub fn to_bytes(self) -> Vec<u8> {
        [&self.created_at.to_be_bytes()[..], &self.id.0].concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (time, id) = bytes.split_first_chunk()?;
        Some(Self { created_at: Millis::from_be_bytes(*time), id: Id(id.try_into().ok()?) })
    }
}
