//! Encrypts records into blobs ("seals" them), and decrypts ("opens") them again.
//! `docs/stores.md` gives the format; a change to it needs a new version.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::{hkdf, hmac};
use bytes::{Buf, BufMut, Bytes};

use super::record::IndexKey;
use super::{Handle, Kind, Owner, Record};
use crate::crypto::{Secret, random, truncated};

const VERSION: u8 = 1;
/// The length of a blob's stamp, which is the format's version and the record's revision.
pub const STAMP: usize = 9;
/// The length of a blob's header: the stamp, the secret's tag and the length of the summary.
const HEADER: usize = STAMP + 4 + 4;
const AEAD_OVERHEAD: usize = NONCE_LEN + 16;
const ABSENT: u32 = u32::MAX;

pub struct Sealer(Vec<Master>);

/// One of `store.secrets`.
struct Master {
    tag: [u8; 4],
    key: hmac::Key,
}

/// Why a blob gave no record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unopened {
    Damaged,
    UnknownSecret,
    /// A later release wrote it, in a format or as a kind that this one does not know.
    Newer,
}

impl std::fmt::Display for Unopened {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Damaged => "it is damaged or was altered",
            Self::UnknownSecret => "it was sealed with a secret that is not in store.secrets",
            Self::Newer => "a newer reftoken wrote it; upgrade this replica",
        })
    }
}

/// How a blob of this revision starts.
pub fn stamp(revision: u64) -> Vec<u8> {
    [&[VERSION][..], &revision.to_be_bytes()].concat()
}

impl Sealer {
    pub fn new(secrets: &[Secret]) -> Self {
        let masters = secrets.iter().map(|secret| {
            let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, b"reftoken store").extract(secret.expose());
            let key = hmac::Key::from(
                extracted.expand(&[b"master"], hmac::HMAC_SHA256).expect("one hash is within HKDF's limit"),
            );
            Master { tag: truncated(hmac::sign(&key, b"tag").as_ref()), key }
        });
        Self(masters.collect())
    }

    pub fn seal(&self, handle: Handle<'_>, record: &Record) -> Vec<u8> {
        let master = &self.0[0];
        let reference = handle.reference.expect("whoever writes a record holds its reference");
        let summary = summarize(record);
        let mut blob = stamp(record.revision);
        blob.put_slice(&master.tag);
        blob.put_u32((summary.len() + AEAD_OVERHEAD) as u32);
        append_sealed(&mut blob, &master.cipher(&[b"summary\0", &handle.id.0]), summary);
        append_sealed(
            &mut blob,
            &master.cipher(&[b"payload\0", &handle.id.0, reference]),
            record.payload.to_vec(),
        );
        blob
    }

    /// Without the reference, opens the summary alone and leaves the payload empty.
    pub fn open(&self, handle: Handle<'_>, mut blob: Vec<u8>) -> Result<Record, Unopened> {
        const DAMAGED: Unopened = Unopened::Damaged;
        match blob.first() {
            Some(&VERSION) => {}
            Some(&version) if version > VERSION => return Err(Unopened::Newer),
            _ => return Err(DAMAGED),
        }
        let mut header = blob.get(1..HEADER).ok_or(DAMAGED)?;
        let (revision, tag, summary_length) =
            (header.get_u64(), header.get_u32().to_be_bytes(), header.get_u32());
        let sealed_by = self.0.iter().position(|master| master.tag == tag).ok_or(Unopened::UnknownSecret)?;
        let master = &self.0[sealed_by];

        let (front, payload) = blob.split_at_mut_checked(HEADER + summary_length as usize).ok_or(DAMAGED)?;
        let payload = match handle.reference {
            Some(reference) => {
                open_part(&master.cipher(&[b"payload\0", &handle.id.0, reference]), front, payload)
                    .ok_or(DAMAGED)?
            }
            None => &[],
        };
        let (header, summary) = front.split_at_mut(HEADER);
        let summary =
            open_part(&master.cipher(&[b"summary\0", &handle.id.0]), header, summary).ok_or(DAMAGED)?;
        // The summary is authentic, so if it cannot be read, a newer release wrote it.
        read_summary(summary, revision, Bytes::copy_from_slice(payload), sealed_by).ok_or(Unopened::Newer)
    }

    /// The keys of the indexes that `record` is in.
    pub fn index_keys<'a>(&'a self, record: &'a Record) -> impl Iterator<Item = IndexKey> + 'a {
        record.owners().map(|owner| self.0[record.sealed_by].index_key(owner))
    }

    /// The name of a rate limit's counter, which gives away no address and no subject.
    pub fn counter_key(&self, key: &[u8]) -> IndexKey {
        truncated(self.0[0].derive(&[b"counter\0", key]).as_ref())
    }

    /// The keys of one owner's indexes, one for each secret.
    pub fn all_index_keys(&self, owner: Owner<'_>) -> Vec<IndexKey> {
        self.0.iter().map(|master| master.index_key(owner)).collect()
    }
}

impl Master {
    fn derive(&self, parts: &[&[u8]]) -> hmac::Tag {
        let mut context = hmac::Context::with_key(&self.key);
        parts.iter().for_each(|part| context.update(part));
        context.sign()
    }

    /// Each record has keys of its own, which keeps random nonces far from their limit.
    fn cipher(&self, parts: &[&[u8]]) -> LessSafeKey {
        LessSafeKey::new(
            UnboundKey::new(&AES_256_GCM, self.derive(parts).as_ref()).expect("the tag has a key's length"),
        )
    }

    fn index_key(&self, owner: Owner<'_>) -> IndexKey {
        truncated(self.derive(&owner.parts()).as_ref())
    }
}

/// Everything already in the blob is authenticated with the new part.
fn append_sealed(blob: &mut Vec<u8>, cipher: &LessSafeKey, mut text: Vec<u8>) {
    let nonce = random::<NONCE_LEN>();
    let sealed =
        cipher.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(&blob), &mut text);
    sealed.expect("a record is far below the cipher's limit");
    blob.put_slice(&nonce);
    blob.put_slice(&text);
}

fn open_part<'a>(cipher: &LessSafeKey, before: &[u8], part: &'a mut [u8]) -> Option<&'a [u8]> {
    let (nonce, sealed) = part.split_first_chunk_mut()?;
    cipher
        .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(before), sealed)
        .ok()
        .map(|text| &*text)
}

fn summarize(record: &Record) -> Vec<u8> {
    let mut summary = vec![record.kind as u8];
    for time in [record.created_at, record.expires_at, record.lapses_at] {
        summary.put_u64(time);
    }
    for text in [&record.subject, &record.client_id] {
        summary.put_u32(text.as_ref().map_or(ABSENT, |text| text.len() as u32));
        summary.put_slice(text.as_deref().unwrap_or_default().as_bytes());
    }
    if let Some(details) = &record.details {
        serde_json::to_writer(&mut summary, &**details).expect("details are plain JSON");
    }
    summary
}

fn read_summary(mut summary: &[u8], revision: u64, payload: Bytes, sealed_by: usize) -> Option<Record> {
    let code = summary.try_get_u8().ok()?;
    let kind = [Kind::Session, Kind::Family, Kind::Link, Kind::KeyRing, Kind::ProviderSession]
        .into_iter()
        .find(|kind| *kind as u8 == code)?;
    let mut time = || summary.try_get_u64().ok();
    let (created_at, expires_at, lapses_at) = (time()?, time()?, time()?);
    let mut text = || match summary.try_get_u32().ok()? {
        ABSENT => Some(None),
        length => Some(Some(str::from_utf8(summary.split_off(..length as usize)?).ok()?.into())),
    };
    let (subject, client_id) = (text()?, text()?);
    let details =
        if summary.is_empty() { None } else { Some(Arc::new(serde_json::from_slice(summary).ok()?)) };
    Some(Record {
        kind,
        subject,
        client_id,
        details,
        created_at,
        expires_at,
        lapses_at,
        revision,
        payload,
        sealed_by,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn sealer(secrets: &[u8]) -> Sealer {
        Sealer::new(&secrets.iter().map(|byte| Secret::new([*byte; 32])).collect::<Vec<_>>())
    }

    #[test]
    fn an_unknown_kind_or_a_later_version_is_newer_and_not_damaged() {
        let (sealer, handle) = (sealer(&[1]), Handle::new("test", b"reference"));
        let record = Record::new(Kind::Session, b"", 1, 2);
        let mut blob = sealer.seal(handle, &record)[..HEADER].to_vec();
        let mut summary = summarize(&record);
        summary[0] = 200;
        append_sealed(&mut blob, &sealer.0[0].cipher(&[b"summary\0", &handle.id.0]), summary);
        for blob in [blob, vec![VERSION + 1]] {
            assert_eq!(sealer.open(Handle::by_id(handle.id), blob).err(), Some(Unopened::Newer));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_record_opens_whole_with_its_reference_and_any_listed_secret(
            payload: Vec<u8>, subject: Option<String>, client: Option<String>, times: (u64, u64), reference: [u8; 20],
        ) {
            let handle = Handle::new("test", &reference);
            let record = Record::new(Kind::Link, &payload, times.0, times.1).owned_by(subject.as_deref(), client.as_deref());
            let blob = sealer(&[1]).seal(handle, &record);

            let opened = sealer(&[2, 1]).open(handle, blob.clone()).unwrap();
            prop_assert_eq!((summarize(&opened), opened.revision, &opened.payload[..]), (summarize(&record), record.revision, &payload[..]));
            prop_assert!(sealer(&[2]).open(handle, blob.clone()).is_err());
            let guess = Handle { id: handle.id, reference: Some(b"a guess") };
            prop_assert!(sealer(&[1]).open(guess, blob.clone()).is_err());
            prop_assert!(sealer(&[1]).open(Handle::by_id(handle.id), blob).unwrap().payload.is_empty());
        }

        #[test]
        fn no_altered_blob_opens(payload: Vec<u8>, at: prop::sample::Index, flip in 1..=255_u8) {
            let (sealer, handle) = (sealer(&[1]), Handle::new("test", b"reference"));
            let mut blob = sealer.seal(handle, &Record::new(Kind::Session, &payload, 1, 2).owned_by(Some("ann"), None));
            let at = at.index(blob.len());
            prop_assert!(sealer.open(handle, blob[..at].to_vec()).is_err());
            blob[at] ^= flip;
            prop_assert!(sealer.open(handle, blob).is_err());
        }
    }
}
