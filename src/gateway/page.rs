//! The pages that the gateway shows to a person in a browser.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
    X_FRAME_OPTIONS,
};
use http::{HeaderMap, HeaderValue, Response};

use crate::crypto::sha256;
use crate::rejection::{Advice, Reason};

const LAYOUT: &str = include_str!("page.html");
const STYLE: &str = include_str!("page.css");

/// `heading` and `text` are plain text. The other parts are HTML, in which any text must already be escaped.
#[derive(Default)]
pub struct Page<'a> {
    pub heading: &'a str,
    pub text: &'a str,
    pub head: String,
    pub actions: String,
    pub footer: String,
    pub script: Option<&'static str>,
}

impl Page<'_> {
    /// A page of the login flow, which may be neither cached nor framed.
    pub fn to_response(&self) -> Response<Bytes> {
        let mut response = Response::new(self.html().into());
        set_page_headers(response.headers_mut());
        response.headers_mut().insert(CONTENT_SECURITY_POLICY, self.policy(false));
        response.headers_mut().insert(X_FRAME_OPTIONS, HeaderValue::from_static("DENY"));
        response
    }

    fn html(&self) -> String {
        let script = self
            .script
            .map(|script| format!(r#"<script type="module">{script}</script>"#))
            .unwrap_or_default();
        let (heading, text, head) =
            (escape(self.heading), escape(self.text), format!("{}{script}", self.head));
        fill(
            LAYOUT,
            &[
                ("heading", &heading),
                ("text", &text),
                ("style", STYLE),
                ("head", &head),
                ("actions", &self.actions),
                ("footer", &self.footer),
            ],
        )
    }

    fn policy(&self, may_be_framed: bool) -> HeaderValue {
        let hash = |source: &str| format!("'sha256-{}'", STANDARD.encode(sha256(&[source.as_bytes()])));
        let script = self.script.map(|script| format!("; script-src {}", hash(script))).unwrap_or_default();
        let framing = if may_be_framed { "" } else { "; frame-ancestors 'none'" };
        let policy = format!(
            "default-src 'none'; style-src {}; img-src data:; base-uri 'none'{script}{framing}",
            hash(STYLE)
        );
        policy.try_into().expect("the policy is ASCII")
    }
}

/// A link that looks like a button.
pub fn link(label: &str, target: &str) -> String {
    format!(r#"<a href="{}" target="_top">{}</a>"#, escape(target), escape(label))
}

/// The page has the status and the headers of the JSON refusal. `custom` is the text of `error_page`.
pub fn refusal(reason: Reason, request_id: &str, advice: &Advice, custom: Option<&str>) -> Response<Bytes> {
    let (status, code, (heading, usual_text)) = (reason.status(), reason.code(), plain_words(reason));
    let mut response = reason.to_problem(request_id, advice);
    set_page_headers(response.headers_mut());
    // A refusal for an embedded app must be readable in its frame. Only refusals from the login flow have an
    // explanation, and those may never be framed.
    let may_be_framed = advice.explanation.is_none();
    if !may_be_framed {
        response.headers_mut().insert(X_FRAME_OPTIONS, HeaderValue::from_static("DENY"));
    }
    let request_id = escape(request_id);
    // A custom page may load whatever its author likes, so it gets no policy.
    if let Some(template) = custom {
        let detail = escape(advice.explanation.as_deref().unwrap_or(reason.message()));
        let title = status.canonical_reason().unwrap_or_default();
        let values = [
            ("status", status.as_str()),
            ("title", title),
            ("detail", &detail),
            ("code", code),
            ("request_id", &request_id),
            ("login_url", &escape(advice.login_url.as_deref().unwrap_or("/"))),
        ];
        return response.map(|_| fill(template, &values).into());
    }
    let label = if reason.is_unauthenticated() { "Log in" } else { "Try again" };
    let (number, message) = (status.as_u16(), escape(reason.message()));
    let links: String = [(label, &advice.login_url), ("Log out to use another account", &advice.logout_url)]
        .into_iter()
        .filter_map(|(label, url)| Some(link(label, url.as_ref()?)))
        .collect();
    let page = Page {
        heading,
        text: advice.explanation.as_deref().unwrap_or(usual_text),
        actions: if links.is_empty() { links } else { format!("<nav>{links}</nav>") },
        footer: format!(
            "<footer><p>If you ask for help, pass this on:</p>\
             <p>Error {number}, <code>{code}</code>. {message}<br>Request <code>{request_id}</code></p></footer>"
        ),
        ..Page::default()
    };
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, page.policy(may_be_framed));
    response.map(|_| page.html().into())
}

fn set_page_headers(headers: &mut HeaderMap) {
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    // The page's own URL may hold a login's code.
    headers.insert(REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
}

/// What happened, and what the reader can do about it.
fn plain_words(reason: Reason) -> (&'static str, &'static str) {
    match (reason, reason.status().as_u16()) {
        (Reason::TokenMissing, _) => (
            "You need to log in",
            "This page is for people who are logged in. Log in, and then open it again.",
        ),
        (Reason::InsufficientUserAuthentication, _) => {
            ("Confirm that it is you", "This page needs a stronger or more recent login than yours.")
        }
        (Reason::LoginFailed, _) => ("The login did not work", "Nothing was changed. You can try again."),
        (Reason::LoginNotAllowed, _) => (
            "This account may not log in here",
            "Use another account, or ask whoever runs this site for access.",
        ),
        (Reason::ProviderUnavailable, _) => (
            "The login service is unavailable for now",
            "The fault is not yours, and you have not been logged out. Try again in a moment.",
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
        (_, 429) => ("Too many requests", "Wait a little, and then try again."),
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

/// Replaces each `{name}` with its value, which must be HTML. Other braces, such as those of CSS, stay as they are.
fn fill(template: &str, values: &[(&str, &str)]) -> String {
    let mut pieces = template.split('{');
    let mut page = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let known = values
            .iter()
            .find_map(|(name, value)| Some((value, piece.strip_prefix(name)?.strip_prefix('}')?)));
        match known {
            Some((value, rest)) => page.extend([value, rest]),
            None => page.extend(["{", piece]),
        }
    }
    page
}

/// Safe between tags and in a quoted attribute.
pub fn escape(text: &str) -> String {
    let entities = [('&', "&amp;"), ('<', "&lt;"), ('>', "&gt;"), ('"', "&quot;"), ('\'', "&#39;")];
    entities.iter().fold(text.to_owned(), |text, (character, entity)| text.replace(*character, entity))
}
