//! The pages and redirects of the login flow. Each works with scripts off, and then only a fragment is lost.

use bytes::Bytes;
use http::header::REFERRER_POLICY;
use http::{HeaderValue, Response, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::gateway::page::{Page, escape};
use crate::gateway::redirect_to;

const KEEP_FRAGMENT: &str = include_str!("fragment.js");
const UNSAFE_IN_URLS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\');

/// The URL of a return target. It always starts with the origin, whatever the target holds.
pub fn on_origin(origin: &str, target: &str) -> String {
    format!("{origin}{}", utf8_percent_encode(target, UNSAFE_IN_URLS))
}

pub fn redirect(url: &str, status: StatusCode) -> Response<Bytes> {
    let location = utf8_percent_encode(url, CONTROLS).to_string();
    redirect_to(location.try_into().expect("it is printable ASCII now"), status)
}

/// Each option is a provider's name and the URL that starts its login.
pub fn choice<'a>(options: impl Iterator<Item = (&'a str, String)>) -> Response<Bytes> {
    let links: String = options
        .map(|(name, url)| format!(r#"<a href="{}" data-step="choose">{}</a>"#, escape(&url), escape(name)))
        .collect();
    let actions = format!("<nav>{links}</nav>");
    Page {
        heading: "Log in",
        text: "Choose where you have your account.",
        actions,
        script: Some(KEEP_FRAGMENT),
        ..Page::default()
    }
    .to_response()
}

pub fn leaving(url: &str, return_to: &str) -> Response<Bytes> {
    moving_on("Logging in", "You are being sent to the login page.", "leave", url, return_to)
}

pub fn finishing(url: &str) -> Response<Bytes> {
    moving_on("Logging in", "Your login is being completed.", "finish", url, "")
}

pub fn arriving(url: &str, return_to: &str) -> Response<Bytes> {
    moving_on("You are logged in", "You are being sent back to your page.", "arrive", url, return_to)
}

pub fn logout_question(action: &str) -> Response<Bytes> {
    let action = escape(action);
    let actions = format!(
        r#"<form method="post" action="{action}"><button>Log out</button><a class="other" href="/">Stay logged in</a></form>"#
    );
    let mut response = Page {
        heading: "Log out?",
        text: "This ends your session in this browser.",
        actions,
        ..Page::default()
    }
    .to_response();
    // With `no-referrer` the form would be posted with `Origin: null`, and be taken for another site's.
    response.headers_mut().insert(REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    response
}

fn moving_on(heading: &str, text: &str, step: &str, url: &str, return_to: &str) -> Response<Bytes> {
    let (url, return_to) = (escape(url), escape(return_to));
    let head = format!(r#"<noscript><meta http-equiv="refresh" content="0;url={url}"></noscript>"#);
    let actions =
        format!(r#"<nav><a href="{url}" data-step="{step}" data-target="{return_to}">Continue</a></nav>"#);
    Page { heading, text, head, actions, script: Some(KEEP_FRAGMENT), ..Page::default() }.to_response()
}
