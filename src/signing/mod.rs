//! The gateway's own tokens: the key ring, token pairs, the JWTs that apps get, one-time links,
//! and password hashes.

mod forwarded;
mod links;
mod pairs;
pub mod passwords;
mod ring;
mod ring_state;

use std::sync::Arc;
use std::time::Duration;

pub use forwarded::Bearer;
pub use links::Links;
pub use pairs::{Pair, PairRequest};
pub use ring::Ring;

use crate::config::{self, OWN_ISSUER, TokenRules};
use crate::crypto::Algorithm;
use crate::jwt;
use crate::rejection::{Reason, Rejection};
use crate::store::{self, Store};

pub struct Signer {
    pub settings: config::Signing,
    pub ring: Ring,
    /// Verifies the access tokens.
    pub issuer: Arc<jwt::Issuer>,
    store: Arc<Store>,
    forwarded: forwarded::Cache,
    token_size: usize,
}

#[derive(Debug)]
pub enum Error {
    Store(store::Error),
    /// No key can sign.
    NoKey(String),
    /// A field of the request, and what is wrong with it.
    Invalid(&'static str, String),
    /// The refresh token is unknown, ended, used up or another client's.
    InvalidGrant(&'static str),
    NotFound(&'static str),
    /// The key ring's state forbids the change.
    Conflict(&'static str),
    /// Too many passwords are waiting to be hashed.
    Busy,
}

pub type Result<T> = std::result::Result<T, Error>;

impl Signer {
    /// `ring` is kept fresh by its own task.
    pub fn new(settings: &config::Signing, ring: Ring, store: Arc<Store>, token_size: usize) -> Self {
        let rules = TokenRules {
            issuers: vec![settings.issuer.clone()],
            audiences: Some(vec![settings.audience.clone()]),
            audience_claim: "aud".into(),
            tenants: None,
            types: None,
            // All algorithms are allowed here, because each key of the ring is bound to one.
            algorithms: Algorithm::ALL.to_vec(),
            // `iat` gets leeway, because another replica's clock may be ahead. `exp` gets none.
            leeway: Duration::from_secs(30),
            expiry_leeway: Duration::ZERO,
            max_age: None,
            cache_size: 10_000,
        };
        let issuer = Arc::new(jwt::Issuer::new(OWN_ISSUER, rules, ring.key_set()));
        Self {
            settings: settings.clone(),
            ring,
            issuer,
            store,
            forwarded: forwarded::Cache::new(),
            token_size,
        }
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        Self::Store(error)
    }
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Store(error) => error.fmt(f),
            Self::NoKey(why) => f.write_str(why),
            Self::Invalid(field, why) => write!(f, "{field} {why}"),
            Self::InvalidGrant(why) | Self::NotFound(why) | Self::Conflict(why) => f.write_str(why),
            Self::Busy => f.write_str("too many passwords are waiting to be hashed"),
        }
    }
}

impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        match error {
            Error::Store(error) => error.into(),
            Error::NoKey(why) => Reason::KeysUnavailable.because(why),
            other => Reason::Internal.because(other.to_string()),
        }
    }
}

/// Stored payloads are JSON.
fn to_payload(value: &impl serde::Serialize) -> bytes::Bytes {
    serde_json::to_vec(value).expect("a payload has only text for keys").into()
}

/// A payload that decrypted was written by a gateway. So one that does not parse is an outage, and not the
/// client's fault.
fn from_payload<T: serde::de::DeserializeOwned>(payload: &[u8]) -> store::Result<T> {
    serde_json::from_slice(payload)
        .map_err(|_| store::Error::Unavailable("a record has a form that this reftoken cannot read".into()))
}

/// How often a compare-and-swap is tried before the caller is told to come back.
const SWAP_TRIES: usize = 32;

fn contended() -> Error {
    Error::Store(store::Error::Unavailable("the record keeps changing".into()))
}
