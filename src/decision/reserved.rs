//! The headers that only the gateway may set or see.

use http::header::{AUTHORIZATION, COOKIE, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};
use indexmap::IndexSet;

use crate::config::{Config, TokenPlace};
use crate::names::{self, alike, is_forwarding, items, starts_alike};

const SUBPROTOCOLS: &str = "sec-websocket-protocol";

/// Every `Reftoken-*` header is reserved. These are the configured names beyond those.
pub struct ReservedHeaders {
    in_requests: Vec<HeaderName>,
    in_responses: Vec<HeaderName>,
    /// The headers in which clients send credentials, as a `Vary` value.
    credential_headers: HeaderValue,
}

impl ReservedHeaders {
    pub fn new(config: &Config) -> Self {
        let mut in_responses = Vec::new();
        let mut credential_headers = Vec::new();
        for rule in &config.sessions {
            in_responses.extend(rule.control_headers().chain([&rule.real_header]).cloned());
            credential_headers.extend(rule.header.as_ref().map(|header| header.place.clone()));
        }
        for source in config.issuers.iter().flat_map(|issuer| &issuer.token_from) {
            credential_headers.extend(if let TokenPlace::Header(name, _) = source {
                Some(name.clone())
            } else {
                None
            });
        }
        let listed: IndexSet<_> = [&AUTHORIZATION, &COOKIE]
            .into_iter()
            .chain(&credential_headers)
            .map(HeaderName::as_str)
            .collect();
        let vary = HeaderValue::try_from(Vec::from_iter(listed).join(", ")).expect("names fit a header");
        // `Authorization` is not reserved for holding credentials, because its other schemes are the app's
        // own. It is reserved only if it is some rule's `real_header`.
        credential_headers.retain(|name| name != AUTHORIZATION);
        in_responses.retain(|name| !has_our_prefix(name.as_str()));
        let claims = config.claim_headers.iter().map(|(name, _)| name);
        let in_requests = in_responses
            .iter()
            .chain(&credential_headers)
            .chain(claims)
            .filter(|name| !has_our_prefix(name.as_str()))
            .cloned()
            .collect();
        Self { in_requests, in_responses, credential_headers: vary }
    }

    /// A trusted proxy's forwarding headers stay, but only in their usual spelling: it may have
    /// passed on a client's `X_Forwarded_For` without knowing it.
    pub fn strip_request(&self, headers: &mut HeaderMap, from_trusted_proxy: bool) {
        names::remove_where(headers, |name| {
            let name = name.as_str();
            let believed = || {
                from_trusted_proxy && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            };
            is_among(name, &self.in_requests)
                || poses_as_subprotocols(name)
                || (is_forwarding(name) && !believed())
        });
    }

    /// Some servers merge trailers into the headers, and nothing in them was checked.
    pub fn strip_request_trailers(&self, trailers: &mut HeaderMap) {
        self.strip_request(trailers, false);
        names::remove_where(trailers, |name| {
            [AUTHORIZATION, COOKIE, http::header::SEC_WEBSOCKET_PROTOCOL].contains(name)
        });
    }

    /// Whether only the gateway or a trusted proxy may set this request header, in any spelling.
    pub fn is_in_request(&self, name: &HeaderName) -> bool {
        let name = name.as_str();
        is_among(name, &self.in_requests) || poses_as_subprotocols(name) || is_forwarding(name)
    }

    pub fn is_in_response(&self, name: &HeaderName) -> bool {
        is_among(name.as_str(), &self.in_responses)
    }

    /// A cache in front never sees the headers that the gateway sets. Where the app's response
    /// varies by one of those, it varies by what the client sent in its place.
    pub fn translate_vary(&self, headers: &mut HeaderMap) {
        if items(headers, VARY).any(|name| is_among(name, &self.in_requests) || alike(name, "authorization"))
        {
            headers.append(VARY, self.credential_headers.clone());
        }
    }

    pub fn strip_response(&self, headers: &mut HeaderMap) {
        names::remove_where(headers, |name| self.is_in_response(name));
    }
}

fn is_among(name: &str, configured: &[HeaderName]) -> bool {
    has_our_prefix(name) || configured.iter().any(|other| alike(name, other.as_str()))
}

/// A token among the subprotocols is looked for only under the header's usual spelling.
fn poses_as_subprotocols(name: &str) -> bool {
    alike(name, SUBPROTOCOLS) && name != SUBPROTOCOLS
}

fn has_our_prefix(name: &str) -> bool {
    starts_alike(name, "reftoken-")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_spelling_of_an_owned_name_is_removed_and_no_other_name(
            words in prop::sample::select(&["Reftoken Real Token", "reftoken x", "X USER", "X Forwarded For", "X Request Id"][..]),
            separators in prop::collection::vec("[-_.!#$%&'*+^`|~]", 2),
        ) {
            let spelling = separators.iter().fold(words.to_owned(), |name, separator| name.replacen(' ', separator, 1));
            let other = format!("a{spelling}");
            let mut headers: HeaderMap = [&spelling, &other].map(|name| (name.parse().unwrap(), HeaderValue::from(1))).into_iter().collect();
            ReservedHeaders { in_requests: vec![HeaderName::from_static("x-user")], in_responses: Vec::new(), credential_headers: 0.into() }.strip_request(&mut headers, false);
            prop_assert_eq!(headers.keys().map(HeaderName::as_str).collect::<Vec<_>>(), [other.to_lowercase()]);
        }
    }
}
