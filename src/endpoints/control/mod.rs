//! The control API: authentication, and which call a request is.

mod fields;
mod sessions;
mod tokens;

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::header::{ALLOW, AUTHORIZATION, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Frame;
use serde_json::{Value, json};
use tokio_util::io::ReaderStream;

use crate::decision::after_scheme;
use crate::gateway::Gateway;
use crate::rejection::{Reason, Rejection, json_response, problem};
use crate::signing::passwords::Hasher;
use crate::transport::{ClientBody, Unread, read_capped};
use crate::{signing, store};
use fields::Fields;

const MAX_BODY: usize = 64 << 10;

pub type Body = BoxBody<Bytes, io::Error>;
type Answer = Response<Body>;

struct Failure {
    status: StatusCode,
    code: &'static str,
    detail: String,
    field: Option<String>,
}

pub async fn answer(gateway: Arc<Gateway>, hasher: Arc<Hasher>, request: Request<ClientBody>) -> Answer {
    let (head, body) = request.into_parts();
    let (method, path) = (head.method.clone(), head.uri.path().to_owned());
    // The call runs in a task of its own, so that a caller who hangs up cannot leave a write half done.
    let outcome =
        gateway.background.clone().spawn(async move { call(&gateway, &hasher, &head, body).await }).await;
    let outcome =
        outcome.unwrap_or_else(|_| Err(Reason::Internal.because("the call's handler panicked").into()));
    outcome.unwrap_or_else(|failure| refuse(failure, &method, &path))
}

fn refuse(Failure { status, code, detail, field }: Failure, method: &http::Method, path: &str) -> Answer {
    let shown_path = crate::telemetry::mask::tokens(&path[..path.floor_char_boundary(256)]);
    tracing::info!(%method, path = ?shown_path, status = status.as_u16(), code, detail, "control call refused");
    let mut response =
        problem(status, code, &detail, field.map_or(json!({}), |field| json!({ "field": field })));
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    } else if status == StatusCode::METHOD_NOT_ALLOWED {
        response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed(path).unwrap_or_default()));
    }
    boxed(response)
}

async fn call(gateway: &Gateway, hasher: &Hasher, head: &Parts, body: ClientBody) -> Result<Answer, Failure> {
    let authorization = head.headers.get(AUTHORIZATION).map(HeaderValue::as_bytes);
    let presented = authorization.and_then(|value| Some(&value[after_scheme("bearer", value)?..]));
    let expected = gateway.config.control.as_ref().map(|control| &control.token);
    if !expected.zip(presented).is_some_and(|(expected, presented)| expected.matches(presented)) {
        return Err(Failure::new(
            StatusCode::UNAUTHORIZED,
            "unauthorized",
            "send control.token as `Authorization: Bearer TOKEN`",
        ));
    }
    let (method, path) = (head.method.as_str(), head.uri.path());
    let allowed = allowed(path)
        .ok_or_else(|| Failure::new(StatusCode::NOT_FOUND, "not_found", "there is no such call"))?;
    if !allowed.split(", ").any(|allowed| allowed == method) {
        return Err(Failure::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "method_not_allowed",
            format!("use {allowed}"),
        ));
    }
    let fields = match read_capped(body, MAX_BODY, gateway.config.timeouts.header.0).await {
        Ok(_) if method == "GET" => Fields::from_query(head.uri.query().unwrap_or_default()),
        Ok(body) => Fields::from_json(&body)?,
        Err(Unread::TooLarge) => {
            return Err(Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", "the limit is 64 KiB"));
        }
        Err(Unread::Incomplete | Unread::Abandoned) => {
            return Err(Failure::new(
                StatusCode::BAD_REQUEST,
                "invalid_request",
                "the body did not arrive whole",
            ));
        }
    };
    let answer: Value = match path {
        "/v1/backup" => return backup(gateway).await,
        "/v1/sessions" if method == "POST" => sessions::create(gateway, fields).await?,
        "/v1/sessions" => sessions::list(gateway, fields).await?,
        "/v1/revocations" => sessions::revoke(gateway, fields).await?,
        "/v1/tokens" => tokens::issue(gateway, fields).await?,
        "/v1/links" => tokens::create_link(gateway, fields).await?,
        "/v1/links/redeem" => tokens::redeem_link(gateway, fields).await?,
        "/v1/passwords/hash" => {
            json!({ "hash": hasher.hash(fields.only(&["password"])?.password()?).await? })
        }
        "/v1/passwords/verify" => {
            let fields = fields.only(&["password", "hash"])?;
            json!({ "valid": hasher.verify(fields.password()?, fields.required("hash")?).await? })
        }
        _ => tokens::keys(gateway, method, key_action(path), fields).await?,
    };
    Ok(boxed(json_response(StatusCode::OK, &answer)))
}

/// The methods of the call at `path`, if there is one.
fn allowed(path: &str) -> Option<&'static str> {
    match path.strip_prefix("/v1/")? {
        "backup" => Some("GET"),
        "sessions" | "keys" => Some("GET, POST"),
        "revocations" | "tokens" | "links" | "links/redeem" | "passwords/hash" | "passwords/verify" => {
            Some("POST")
        }
        _ => key_action(path).map(|_| "POST"),
    }
}

/// The `kid` and the action in `/v1/keys/KID/ACTION`.
fn key_action(path: &str) -> Option<(&str, &str)> {
    path.strip_prefix("/v1/keys/")?
        .split_once('/')
        .filter(|(_, action)| ["promote", "demote", "retire"].contains(action))
}

async fn backup(gateway: &Gateway) -> Result<Answer, Failure> {
    let unsupported = || {
        Failure::new(
            StatusCode::CONFLICT,
            "backup_unsupported",
            "only a sqlite:// store can be backed up here",
        )
    };
    let file = gateway.store.backup().await?.ok_or_else(unsupported)?;
    let length = file.metadata().map_err(|error| store::Error::Unavailable(error.to_string()))?.len();
    let chunks = ReaderStream::with_capacity(tokio::fs::File::from_std(file), 64 << 10).map_ok(Frame::data);
    let response = Response::builder()
        .header(CONTENT_TYPE, "application/vnd.sqlite3")
        .header(CONTENT_LENGTH, length)
        .header(CACHE_CONTROL, "no-store");
    Ok(response.body(StreamBody::new(chunks).boxed()).expect("the headers are valid"))
}

fn boxed(response: Response<Bytes>) -> Answer {
    response.map(|body| Full::new(body).map_err(io::Error::other).boxed())
}

impl Failure {
    fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        Self { status, code, detail: detail.into(), field: None }
    }

    fn invalid(field: &str, why: impl std::fmt::Display) -> Self {
        Self {
            field: Some(field.to_owned()),
            ..Self::new(StatusCode::BAD_REQUEST, "invalid_request", format!("`{field}` {why}"))
        }
    }
}

impl From<Rejection> for Failure {
    fn from(Rejection { reason, detail, .. }: Rejection) -> Self {
        Self::new(reason.status(), reason.code(), detail)
    }
}

impl From<store::Error> for Failure {
    fn from(error: store::Error) -> Self {
        Rejection::from(error).into()
    }
}

impl From<signing::Error> for Failure {
    fn from(error: signing::Error) -> Self {
        match error {
            signing::Error::Invalid(field, why) => Self::invalid(field, why),
            signing::Error::NotFound(why) => Self::new(StatusCode::NOT_FOUND, "not_found", why),
            signing::Error::Conflict(why) => Self::new(StatusCode::CONFLICT, "conflict", why),
            signing::Error::Busy => Self::new(StatusCode::SERVICE_UNAVAILABLE, "busy", error.to_string()),
            other => Rejection::from(other).into(),
        }
    }
}
