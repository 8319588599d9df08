//! What the access log says of one request, with its tokens masked.

use std::net::IpAddr;
use std::time::Duration;

use http::header::USER_AGENT;
use http::request::Parts;
use http::{HeaderValue, Method, Uri, Version};
use tracing::Level;

use super::access::Line;
use super::capture::BodyCapture;
use super::mask;

/// The most of a path, query or user agent that a line holds.
const MAX_FIELD: usize = 2048;

pub struct Entry {
    pub client: IpAddr,
    method: Method,
    version: Version,
    pub uri: Uri,
    pub host: Option<HeaderValue>,
    user_agent: Option<HeaderValue>,
    pub identity: Option<String>,
    pub subject: Option<String>,
    pub code: Option<&'static str>,
    pub detail: Option<String>,
    pub bytes_sent: usize,
    pub body_limit: usize,
    pub request_body: Option<BodyCapture>,
    pub response_body: Option<BodyCapture>,
    /// The tokens of this request, which its line must not show.
    pub hidden: Vec<Vec<u8>>,
}

impl Entry {
    /// The target is left out for now, because its query may still hold a token.
    pub fn new(head: &Parts, client: IpAddr, body_limit: usize) -> Self {
        Self {
            client,
            method: head.method.clone(),
            version: head.version,
            uri: Uri::default(),
            host: None,
            user_agent: head.headers.get(USER_AGENT).cloned(),
            identity: None,
            subject: None,
            code: None,
            detail: None,
            bytes_sent: 0,
            body_limit,
            request_body: None,
            response_body: None,
            hidden: Vec::new(),
        }
    }

    pub fn write(
        self: Box<Self>,
        request_id: &str,
        trace_id: Option<u128>,
        route: &str,
        status: u16,
        duration: Duration,
    ) {
        let mut line = Line::begin(if status >= 500 { Level::WARN } else { Level::INFO });
        line.field("request_id", request_id);
        line.optional("trace_id", trace_id.map(|id| format!("{id:032x}")));
        line.field("client", self.client);
        line.field("method", self.safe(self.method.as_str()));
        line.optional(
            "host",
            self.host.as_ref().and_then(|host| host.to_str().ok()).map(|host| self.safe(host)),
        );
        line.field("path", self.safe(&mask::tokens(self.uri.path())));
        line.optional("query", self.uri.query().map(|query| self.safe(&mask::query(query)).into_owned()));
        line.field("protocol", format_args!("{:?}", self.version));
        line.field("route", route);
        line.field("status", status);
        line.field("duration_ms", duration.as_micros() as f64 / 1000.0);
        line.field("bytes_sent", self.bytes_sent);
        line.optional("identity", self.identity.as_ref());
        line.optional("subject", self.subject.as_ref());
        line.optional("code", self.code);
        line.optional("detail", self.detail.as_ref());
        line.optional(
            "user_agent",
            self.user_agent
                .as_ref()
                .map(|agent| self.safe(&String::from_utf8_lossy(agent.as_bytes())).into_owned()),
        );
        if self.body_limit == 0 {
            return line.finish();
        }
        line.finish_with_bodies(move |line| {
            for (name, capture) in
                [("request_body", &self.request_body), ("response_body", &self.response_body)]
            {
                let kept = capture.as_ref().map(BodyCapture::bytes);
                line.optional(name, kept.map(|kept| mask::body(&kept, &self.hidden)));
            }
        });
    }

    /// A client's text, of bounded length and without the request's own tokens.
    fn safe<'a>(&self, text: &'a str) -> std::borrow::Cow<'a, str> {
        let shown = &text[..text.floor_char_boundary(MAX_FIELD)];
        let is_in_text = |token: &Vec<u8>| {
            token.len() <= text.len() && str::from_utf8(token).is_ok_and(|token| text.contains(token))
        };
        if self.hidden.iter().any(is_in_text) {
            mask::without_known(shown.to_owned(), &self.hidden).into()
        } else {
            shown.into()
        }
    }
}
