//! Tokens for a URL, bound to a purpose and a subject, and redeemed once.

use std::time::Duration;

use bytes::Bytes;
use serde_json::Value;

use super::{Error, Result, SWAP_TRIES, SingleUse, contended, from_payload, to_payload};
use crate::clock::{self, Millis, millis};
use crate::crypto::{encode, random};
use crate::store::{Handle, Id, Kind, Record};

/// Lets logs and secret scanners know a link token when they see one.
const PREFIX: &str = "rtl_";
const MINUTE: u64 = 60;
const DAY: u64 = 24 * 60 * MINUTE;
const LIFETIMES: [(&str, u64); 4] =
    [("verify", 7 * DAY), ("reset", 15 * MINUTE), ("invite", 14 * DAY), ("register", 30 * MINUTE)];

/// Gives the token and when it expires.
pub async fn create(
    records: &SingleUse,
    purpose: &str,
    subject: &str,
    data: &Value,
    ttl: Option<Duration>,
) -> Result<(String, Millis)> {
    let usual =
        LIFETIMES.iter().find(|(name, _)| *name == purpose).map(|(_, seconds)| Duration::from_secs(*seconds));
    let ttl = ttl.or(usual).ok_or_else(|| {
        Error::Invalid("ttl", "is needed, as only verify, reset, invite and register have a default".into())
    })?;
    let (token, now) = (format!("{PREFIX}{}", encode(random::<32>())), clock::now());
    let record =
        Record::new(Kind::Link, &to_payload(data), now, now + millis(ttl)).owned_by(Some(subject), None);
    records.store().create(Handle::new(&domain(purpose), token.as_bytes()), record).await?;
    Ok((token, now + millis(ttl)))
}

/// Gives the subject and the data, once.
pub async fn redeem(records: &SingleUse, purpose: &str, token: &str) -> Result<(String, Value)> {
    let (domain, token) = (domain(purpose), token.as_bytes());
    for _ in 0..SWAP_TRIES {
        let unused = records.read(&domain, token).await?.filter(|record| !record.payload.is_empty());
        let record = unused
            .ok_or(Error::NotFound("no such link: it is used, expired, revoked, or for another purpose"))?;
        let data = from_payload(&record.payload)?;
        // Emptied first, which unlike a removal can be undone.
        if records.swap(&domain, token, &record, Bytes::new()).await? {
            if let Err(error) = records.store().remove(&[Id::of(&domain, token)]).await {
                tracing::warn!(%error, "a used link's empty record stays until it expires");
            }
            return Ok((record.subject.unwrap_or_default().into(), data));
        }
    }
    Err(contended())
}

/// The purpose is part of the record's name, so a wrong one finds nothing and uses nothing up.
fn domain(purpose: &str) -> String {
    format!("link:{purpose}")
}
