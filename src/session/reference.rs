//! The text of a reference: plain base64url, or an API key with a prefix and a checksum.

use crate::config::SessionRule;
use crate::crypto;

const BASE62: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const CHECKSUM: usize = 6;

pub fn generate(rule: &SessionRule) -> String {
    let Some(prefix) = &rule.prefix else {
        let mut bytes = vec![0; rule.token_length];
        crypto::fill_random(&mut bytes);
        return crypto::encode(bytes);
    };
    // Six random bits give 0 to 63. The values 62 and 63 are skipped, so that every digit is equally likely.
    let random_digits = std::iter::repeat_with(crypto::random::<64>)
        .flatten()
        .filter_map(|byte| BASE62.get(usize::from(byte % 64)));
    let mut key: Vec<u8> =
        prefix.bytes().chain(random_digits.take(digits_for(rule.token_length)).copied()).collect();
    key.extend(checksum(&key));
    String::from_utf8(key).expect("a key is ASCII")
}

/// Whether `text` could be one of the rule's references. If not, the store need not be asked.
pub fn is_well_formed(rule: &SessionRule, text: &[u8]) -> bool {
    match &rule.prefix {
        Some(prefix) => text.starts_with(prefix.as_bytes()) && has_checksum(text),
        None => has_plain_length(text),
    }
}

pub fn has_checksum(key: &[u8]) -> bool {
    key.split_last_chunk().is_some_and(|(rest, given)| checksum(rest) == *given)
}

/// Any allowed length passes, so that a change of `token_length` ends no session.
pub fn has_plain_length(text: &[u8]) -> bool {
    let encoded = |bytes: usize| (bytes * 4).div_ceil(3);
    (encoded(SessionRule::MIN_TOKEN_LENGTH)..=encoded(SessionRule::MAX_TOKEN_LENGTH)).contains(&text.len())
}

/// A base62 digit holds a little over 5.954 bits.
fn digits_for(bytes: usize) -> usize {
    (bytes * 8000).div_ceil(5954)
}

/// The CRC-32 in base62, with the most significant digit first.
fn checksum(text: &[u8]) -> [u8; CHECKSUM] {
    let sum = crc32fast::hash(text);
    std::array::from_fn(|at| BASE62[(sum / 62_u32.pow((CHECKSUM - 1 - at) as u32) % 62) as usize])
}
