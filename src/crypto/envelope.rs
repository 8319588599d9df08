//! Encrypting a small value that a client carries, so that it can neither read nor change it.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk, Salt};

use super::{Secret, decode, encode, random};

const SALT: usize = 16;

/// Values are encrypted with the first secret. Any of the secrets can decrypt.
pub struct Envelope(Vec<Prk>);

impl Envelope {
    /// `purpose` keeps these keys apart from all others that come from the same secrets.
    pub fn new(purpose: &str, secrets: &[Secret]) -> Self {
        Self(
            secrets
                .iter()
                .map(|secret| Salt::new(HKDF_SHA256, purpose.as_bytes()).extract(secret.expose()))
                .collect(),
        )
    }

    pub fn seal(&self, mut content: Vec<u8>) -> String {
        let salt = random::<SALT>();
        let (key, nonce) = message_key(&self.0[0], &salt);
        key.seal_in_place_append_tag(nonce, Aad::empty(), &mut content).expect("the content is small");
        encode([&salt[..], &content].concat())
    }

    pub fn open(&self, text: &str) -> Option<Vec<u8>> {
        let bytes = decode(text)?;
        let (salt, sealed) = bytes.split_first_chunk()?;
        self.0.iter().find_map(|secret| {
            let (key, nonce) = message_key(secret, salt);
            key.open_in_place(nonce, Aad::empty(), &mut sealed.to_vec()).ok().map(|content| content.to_vec())
        })
    }
}

/// Any client can make the gateway encrypt any number of messages, so random nonces under one key could
/// repeat. Each message therefore has a key of its own, and a fixed nonce.
fn message_key(secret: &Prk, salt: &[u8; SALT]) -> (LessSafeKey, Nonce) {
    let key = UnboundKey::from(secret.expand(&[salt], &AES_256_GCM).expect("one key is within HKDF's limit"));
    (LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12]))
}
