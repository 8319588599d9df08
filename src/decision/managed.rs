//! The headers that another proxy must take from the gateway, or keep from the client.

use http::HeaderName;
use http::header::{AUTHORIZATION, COOKIE, SEC_WEBSOCKET_PROTOCOL};
use indexmap::IndexSet;

use crate::config::{Config, TokenPlace};
use crate::names::{REFTOKEN_ERROR, X_FORWARDED_HOST, X_FORWARDED_PROTO, X_REQUEST_ID};
use crate::telemetry::spans::TRACEPARENT;

/// The request headers that every allow names. The app must get these values, and never the client's.
pub fn in_requests(config: &Config) -> IndexSet<HeaderName> {
    let mut names = IndexSet::from([
        AUTHORIZATION,
        COOKIE,
        REFTOKEN_ERROR,
        X_FORWARDED_HOST,
        X_FORWARDED_PROTO,
        X_REQUEST_ID,
    ]);
    names.extend(in_responses(config));
    names.extend(config.sessions.iter().filter_map(|rule| Some(rule.header.as_ref()?.place.clone())));
    names.extend(config.claim_headers.iter().map(|(name, _)| name.clone()));
    names.extend(config.issuers.iter().flat_map(|issuer| &issuer.token_from).filter_map(
        |place| match place {
            TokenPlace::Header(name, _) => Some(name.clone()),
            TokenPlace::Subprotocol(_) => Some(SEC_WEBSOCKET_PROTOCOL),
            TokenPlace::Cookie(_) | TokenPlace::Query(_) => None,
        },
    ));
    names.extend(config.tracing.as_ref().map(|_| TRACEPARENT));
    names
}

/// The response headers of the app's that could hold a real token, and so must not reach the client.
pub fn in_responses(config: &Config) -> IndexSet<HeaderName> {
    config
        .sessions
        .iter()
        .flat_map(|rule| rule.control_headers().chain([&rule.real_header]))
        .cloned()
        .collect()
}
