//! A refusal as a page, for a person in a browser.

use bytes::Bytes;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Response};

use crate::rejection::Reason;

const BUILT_IN: &str = include_str!("page.html");

/// The page has the status and the headers of the JSON refusal. `custom` is the text of `error_page`.
pub fn refusal(reason: Reason, request_id: &str, custom: Option<&str>) -> Response<Bytes> {
    let (status, (heading, advice)) = (reason.status(), plain_words(reason));
    let values = [
        ("status", status.as_str()),
        ("title", status.canonical_reason().unwrap_or_default()),
        ("detail", reason.message()),
        ("code", reason.code()),
        ("request_id", request_id),
    ];
    let page = match custom {
        Some(template) => fill(template, &values),
        None => fill(BUILT_IN, &[&values[..], &[("heading", heading), ("advice", advice)]].concat()),
    };
    let mut response = reason.to_problem(request_id).map(|_| Bytes::from(page));
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    // A custom page may load whatever its author likes.
    if custom.is_none() {
        let policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";
        headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(policy));
    }
    response
}

/// What happened, and what the reader can do about it.
fn plain_words(reason: Reason) -> (&'static str, &'static str) {
    match (reason, reason.status().as_u16()) {
        (Reason::TokenMissing, _) => (
            "You need to log in",
            "This page is for people who are logged in. Log in, and then open it again.",
        ),
        (_, 401) => (
            "You need to log in again",
            "Your login has ended or is not valid here. Log in, and then open this page again.",
        ),
        (Reason::CrossOrigin, _) => (
            "This request came from another site",
            "It was stopped to protect your account. If you meant to do this, open this site yourself and do it here.",
        ),
        (_, 403) => (
            "You do not have access to this page",
            "You are logged in, but your account may not open it. Ask whoever runs this site for access.",
        ),
        (Reason::AmbiguousCredentials, _) => {
            ("Your browser sent conflicting logins", "Clear this site's cookies, and then log in again.")
        }
        (_, 408) => ("Your upload stopped", "Check your connection, and then try again."),
        (_, 400..=499) => ("This request cannot be served", "Check the address, and then try again."),
        (_, 502) => ("The site is not responding", "The fault is not yours. Try again in a moment."),
        (_, 503) => (
            "The site is unavailable for now",
            "The fault is not yours, and you have not been logged out. Try again in a moment.",
        ),
        (_, 504) => (
            "The site took too long to answer",
            "Try again in a moment. If you were sending something, check first whether it arrived.",
        ),
        _ => ("Something went wrong", "The fault is not yours. Try again in a moment."),
    }
}

/// Replaces each `{name}` with its value, as text. Other braces, such as those of CSS, stay as they are.
fn fill(template: &str, values: &[(&str, &str)]) -> String {
    let mut pieces = template.split('{');
    let mut page = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let known = values
            .iter()
            .find_map(|(name, value)| Some((value, piece.strip_prefix(name)?.strip_prefix('}')?)));
        match known {
            Some((value, rest)) => page.extend([&escape(value), rest]),
            None => page.extend(["{", piece]),
        }
    }
    page
}

/// Safe between tags and in a quoted attribute.
fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.iter().fold(text.to_owned(), |text, (character, entity)| text.replace(*character, entity))
}
