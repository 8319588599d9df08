//! Several session rules and issuers can read one header. This file says which of them a value is for, and
//! which values must be removed even though none of them took it.

use http::HeaderName;
use http::header::AUTHORIZATION;

use super::credentials::after_scheme;
use crate::config::Scheme;
use crate::jwt::looks_like_jwt;
use crate::session::reference;

/// What a place holds.
#[derive(Clone, PartialEq)]
pub enum Holds {
    /// The references of one session rule. `length` is their length if the rule has no prefix.
    References { length: usize, prefix: Option<String> },
    /// The tokens of any issuer that reads this place.
    Tokens,
}

impl Holds {
    /// Ranks how well a token fits this place, when several places share one header. The highest rank wins.
    /// `issuer_prefixes` are the token prefixes of the issuers with introspection.
    pub fn fit(&self, token: &[u8], issuer_prefixes: &[String]) -> (u8, usize) {
        let starts_with = |prefix: &String| token.starts_with(prefix.as_bytes());
        match self {
            Self::References { prefix: Some(prefix), .. }
                if starts_with(prefix) && reference::has_checksum(token) =>
            {
                (6, prefix.len())
            }
            // A dot tells a JWT from a reference.
            Self::Tokens
                if token.contains(&b'.')
                    || issuer_prefixes.iter().any(|prefix| !prefix.is_empty() && starts_with(prefix)) =>
            {
                (5, 0)
            }
            // A plain reference can start like an API key by chance.
            Self::References { prefix: None, length } if token.len() == *length => (4, 0),
            // A key with a typing mistake must not be sent to a provider.
            Self::References { prefix: Some(prefix), .. } if starts_with(prefix) => (3, prefix.len()),
            Self::References { prefix: None, .. } => (2, 0),
            Self::Tokens => (1, 0),
            Self::References { prefix: Some(_), .. } => (0, 0),
        }
    }

    /// Whether a value that no place took could still be one of these references, sent with no scheme or a wrong one.
    pub fn could_be_in(&self, value: &[u8]) -> bool {
        let Self::References { prefix, .. } = self else { return false };
        let mut words = value.rsplit(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let last = words.next().unwrap_or_default();
        if let Some(prefix) = prefix {
            return memchr::memmem::find(last, prefix.as_bytes())
                .is_some_and(|at| at == 0 || reference::has_checksum(&last[at..]));
        }
        let is_other_scheme = |word: &[u8]| {
            ["basic", "negotiate", "ntlm"].iter().any(|known| word.eq_ignore_ascii_case(known.as_bytes()))
        };
        reference::has_plain_length(last) && last.iter().all(is_base64url) && !words.any(is_other_scheme)
    }
}

/// Where the token starts in a header's value, if the value has the place's scheme.
pub fn token_start(name: &HeaderName, scheme: &Scheme, value: &[u8]) -> Option<usize> {
    match scheme {
        Scheme::Usual if name == AUTHORIZATION => after_scheme("bearer", value),
        Scheme::Usual => Some(after_scheme("bearer", value).unwrap_or(0)),
        Scheme::Named(word) => after_scheme(word, value),
        Scheme::None => (!value.iter().any(u8::is_ascii_whitespace)).then_some(0),
    }
}

pub fn is_base64url(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-_".contains(byte)
}

/// Apps read `Authorization` loosely, so whatever one could take for a bearer token must not reach it unchecked.
pub fn could_pass_for_bearer(value: &[u8]) -> bool {
    let mut words = value.split(|byte| !(byte.is_ascii_alphanumeric() || b"-_.+/".contains(byte)));
    // Some apps skip as many bytes as "Bearer " has, without looking at them.
    value.get(7..).is_some_and(looks_like_jwt)
        || words.any(|word| {
            word.get(..6).is_some_and(|start| start.eq_ignore_ascii_case(b"bearer")) || looks_like_jwt(word)
        })
}

/// Whether an app could find an issuer's opaque token in this `Authorization` value. A token with no prefix
/// can look like anything, so then only the schemes that are known to be something else may stay.
pub fn could_be_opaque(value: &[u8], issuer_prefixes: &[String]) -> bool {
    let is_other_scheme = || {
        ["basic", "digest", "negotiate", "ntlm"].iter().any(|scheme| after_scheme(scheme, value).is_some())
    };
    issuer_prefixes.iter().any(|prefix| match prefix.as_bytes() {
        [] => !is_other_scheme(),
        prefix => memchr::memmem::find(value, prefix).is_some(),
    })
}
