//! The demo's app. Like any app behind the gateway, it only reads and sets headers.

use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use serde_json::{Map, json};

use crate::decision::Peer;
use crate::rejection::json_response;
use crate::server::Service;
use crate::transport::ClientBody;
use crate::transport::read_capped;

#[derive(Clone)]
pub struct App;

impl Service for App {
    type Body = Full<Bytes>;

    async fn answer(&self, _: &Peer, request: Request<ClientBody>) -> Response<Full<Bytes>> {
        let (head, body) = request.into_parts();
        let (mut response, header) = match (head.method.as_str(), head.uri.path()) {
            ("GET", "/") => (page("text/html; charset=utf-8", include_str!("page.html")), None),
            ("GET", "/page.js") => (page("text/javascript", include_str!("page.js")), None),
            ("POST", "/login") => {
                let form = read_capped(body, 4096, Duration::from_secs(10)).await.unwrap_or_default();
                let field = |wanted: &str| {
                    form_urlencoded::parse(&form)
                        .find(|(name, value)| name == wanted && !value.is_empty())
                        .map(|(_, value)| value)
                };
                let user = field("user").unwrap_or("alice".into()).replace(char::is_control, "");
                let name = if field("cookie").is_some() { "reftoken-set-cookie" } else { "reftoken-set" };
                let real_token = json!({ "sub": user, "role": "admin" }).to_string();
                (json_response(StatusCode::OK, &json!({ "logged_in": user })), Some((name, real_token)))
            }
            ("POST", "/logout") => (
                json_response(StatusCode::OK, &json!({ "logged_out": true })),
                Some(("reftoken-logout", "1".into())),
            ),
            ("GET", "/me" | "/received") => {
                let shown =
                    ["reftoken-real-token", "x-user", "reftoken-error", "reftoken-ref-token", "cookie"]
                        .into_iter();
                let received = shown.filter_map(|name| {
                    Some((name.into(), String::from_utf8_lossy(head.headers.get(name)?.as_bytes()).into()))
                });
                (
                    json_response(
                        StatusCode::OK,
                        &json!({ "app_received": received.collect::<Map<_, _>>() }),
                    ),
                    None,
                )
            }
            _ => (json_response(StatusCode::NOT_FOUND, &json!({ "try": ["/", "/me"] })), None),
        };
        if let Some((name, value)) = header {
            response
                .headers_mut()
                .insert(name, value.into_bytes().try_into().expect("there is no control character in it"));
        }
        response.map(Full::new)
    }
}

fn page(kind: &'static str, text: &'static str) -> Response<Bytes> {
    let policy = "default-src 'self'; style-src 'unsafe-inline'; img-src data:";
    Response::builder()
        .header(CONTENT_TYPE, kind)
        .header(CONTENT_SECURITY_POLICY, policy)
        .body(text.into())
        .expect("the headers are valid")
}
