//! Keys, algorithms and randomness, all backed by aws-lc-rs. Knows no configuration and no token.

mod algorithm;
pub mod certificates;
mod envelope;
pub mod jwk;
mod pinned;
mod private_key;
mod public_key;
pub mod trust;

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

pub use algorithm::Algorithm;
pub use envelope::Envelope;
pub use private_key::{PrivateKey, read_private_pem};
pub use public_key::{Material, VerifyingKey};

/// Bytes that never print.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(Vec<u8>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// Compares digests, so the time taken shows neither the content nor the length.
    pub fn matches(&self, other: &[u8]) -> bool {
        aws_lc_rs::constant_time::verify_slices_are_equal(&sha256(&[&self.0]), &sha256(&[other])).is_ok()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("[redacted]")
    }
}

pub fn fill_random(bytes: &mut [u8]) {
    aws_lc_rs::rand::fill(bytes).expect("the system's random generator works");
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_random(&mut bytes);
    bytes
}

/// The SHA-256 of the concatenated parts.
pub fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    let mut context = aws_lc_rs::digest::Context::new(&aws_lc_rs::digest::SHA256);
    for part in parts {
        context.update(part);
    }
    truncated(context.finish().as_ref())
}

/// The first `N` bytes of a digest.
pub fn truncated<const N: usize>(digest: &[u8]) -> [u8; N] {
    *digest.first_chunk().expect("the digest is longer than its use")
}

/// Base64url without padding.
pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// Reads only what [`encode`] writes, so that a token has one spelling.
pub fn decode(text: impl AsRef<[u8]>) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// Reads base64 as people and providers write it: either alphabet, padded or not, wrapped or not.
pub fn decode_any(text: &str) -> Option<Vec<u8>> {
    let normal: String = text
        .trim_end()
        .trim_end_matches('=')
        .chars()
        .filter(|c| !c.is_ascii_whitespace())
        .map(|c| match c {
            '+' => '-',
            '/' => '_',
            other => other,
        })
        .collect();
    decode(normal)
}
