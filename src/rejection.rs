//! Every way the gateway refuses a request, and how each looks on the wire.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Response, StatusCode};
use serde_json::{Value, json};

/// A refusal. The client gets the reason; the detail is for the log alone.
#[derive(Clone, Debug)]
pub struct Rejection {
    pub reason: Reason,
    pub detail: String,
    /// For `RateLimited`: the seconds until a request can pass again.
    pub retry_after: Option<u32>,
}

/// What a refusal tells its client about how to get in.
#[derive(Default)]
pub struct Advice {
    /// Where a browser can log in.
    pub login_url: Option<String>,
    /// Where a browser can log out at its provider, so as to use another account.
    pub logout_url: Option<String>,
    /// More parameters for `WWW-Authenticate`. Their values hold no quote and no backslash.
    pub challenge: Vec<(&'static str, String)>,
    /// A sentence for a person, shown on the page in place of the usual one.
    pub explanation: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    BadRequest,
    AmbiguousPath,
    AmbiguousCredentials,
    TokenMissing,
    SessionUnknown,
    TokenMalformed,
    TokenExpired,
    TokenNotYetValid,
    TokenTooOld,
    TokenRevoked,
    SignatureInvalid,
    AlgorithmRefused,
    KeyUnknown,
    IssuerUnknown,
    AudienceMismatch,
    InsufficientUserAuthentication,
    TokenInactive,
    RateLimited,
    ProxyNotTrusted,
    LoginFailed,
    LoginNotAllowed,
    ProviderUnavailable,
    InsufficientScope,
    ClaimMismatch,
    CrossOrigin,
    MethodNotAllowed,
    RequestTimeout,
    /// The client went away in the middle of its body. It is logged as 499, and is no refusal of ours.
    ClientLeft,
    Internal,
    UpstreamUnavailable,
    TokenTooLarge,
    UpstreamTimeout,
    StoreUnavailable,
    StoreFull,
    KeysUnavailable,
}

impl Reason {
    pub fn because(self, detail: impl Into<String>) -> Rejection {
        // Details quote what clients sent, which must not set the size of a log line.
        const MAX_DETAIL: usize = 1024;
        let mut detail = detail.into();
        detail.truncate(detail.floor_char_boundary(MAX_DETAIL));
        Rejection { reason: self, detail, retry_after: None }
    }

    pub fn status(self) -> StatusCode {
        self.describe().0
    }

    pub fn code(self) -> &'static str {
        self.describe().1
    }

    /// The sentence that the client gets.
    pub fn message(self) -> &'static str {
        self.describe().2
    }

    /// Whether the credential is absent or invalid. An outage that kept it from being checked is neither.
    pub fn is_unauthenticated(self) -> bool {
        self.status() == StatusCode::UNAUTHORIZED
    }

    /// The refusal as RFC 9457 problem details, with the RFC 6750 challenge.
    pub fn to_problem(self, request_id: &str, advice: &Advice) -> Response<Bytes> {
        let (status, code, message) = self.describe();
        let mut members = json!({ "request_id": request_id });
        if let Some(url) = &advice.login_url {
            members["login_url"] = url.as_str().into();
        }
        let mut response = problem(status, code, message, members);
        let mut challenge = match self {
            Self::TokenMissing => String::new(),
            Self::AmbiguousCredentials => r#", error="invalid_request""#.to_owned(),
            Self::InsufficientScope => r#", error="insufficient_scope""#.to_owned(),
            Self::InsufficientUserAuthentication => format!(r#", error="{code}""#),
            _ if self.is_unauthenticated() => {
                format!(r#", error="invalid_token", error_description="{code}""#)
            }
            _ => return response,
        };
        challenge.extend(advice.challenge.iter().map(|(name, value)| format!(r#", {name}="{value}""#)));
        if let Ok(value) = HeaderValue::try_from(format!(r#"Bearer realm="reftoken"{challenge}"#)) {
            response.headers_mut().insert(WWW_AUTHENTICATE, value);
        }
        response
    }

    /// The refusal as a trailers-only gRPC response, which that protocol sends with status 200.
    pub fn to_grpc(self, content_type: HeaderValue) -> Response<Bytes> {
        let grpc_status = match self.status().as_u16() {
            400 => 3,
            401 => 16,
            403 => 7,
            405 => 12,
            408 | 504 => 4,
            429 => 8,
            502 | 503 => 14,
            _ => 13,
        };
        let mut response = Response::new(Bytes::new());
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, content_type);
        headers.insert("grpc-status", HeaderValue::from(grpc_status));
        headers.insert("grpc-message", HeaderValue::from_static(self.code()));
        response
    }

    #[rustfmt::skip]
    fn describe(self) -> (StatusCode, &'static str, &'static str) {
        use StatusCode as S;
        match self {
            Self::BadRequest | Self::ClientLeft => (S::BAD_REQUEST, "bad_request", "The request's host, target or body framing is not valid."),
            Self::AmbiguousPath => (S::BAD_REQUEST, "ambiguous_path", "The path can be read in ways that lead to different routes."),
            Self::AmbiguousCredentials => (S::BAD_REQUEST, "ambiguous_credentials", "The request carries conflicting credentials."),
            Self::TokenMissing => (S::UNAUTHORIZED, "token_missing", "The request carries no credential."),
            Self::SessionUnknown => (S::UNAUTHORIZED, "session_unknown", "The session has ended or never existed."),
            Self::TokenMalformed => (S::UNAUTHORIZED, "token_malformed", "The token is not well formed, or is too large."),
            Self::TokenExpired => (S::UNAUTHORIZED, "token_expired", "The token has expired."),
            Self::TokenNotYetValid => (S::UNAUTHORIZED, "token_not_yet_valid", "The token is not valid yet."),
            Self::TokenTooOld => (S::UNAUTHORIZED, "token_too_old", "The token was issued too long ago."),
            Self::TokenRevoked => (S::UNAUTHORIZED, "token_revoked", "The token has been revoked."),
            Self::SignatureInvalid => (S::UNAUTHORIZED, "signature_invalid", "The token's signature does not verify."),
            Self::AlgorithmRefused => (S::UNAUTHORIZED, "algorithm_refused", "The token's algorithm is not accepted."),
            Self::KeyUnknown => (S::UNAUTHORIZED, "key_unknown", "The token's key is not one of its issuer's."),
            Self::IssuerUnknown => (S::UNAUTHORIZED, "issuer_unknown", "The token's issuer is not accepted here."),
            Self::AudienceMismatch => (S::UNAUTHORIZED, "audience_mismatch", "The token is meant for another audience."),
            Self::InsufficientUserAuthentication => (S::UNAUTHORIZED, "insufficient_user_authentication", "A stronger or more recent login is needed."),
            Self::TokenInactive => (S::UNAUTHORIZED, "token_inactive", "The token's issuer says that it is not an active access token."),
            Self::RateLimited => (S::TOO_MANY_REQUESTS, "rate_limited", "There have been too many requests."),
            Self::ProxyNotTrusted => (S::FORBIDDEN, "proxy_not_trusted", "This address may not ask for decisions."),
            Self::LoginFailed => (S::BAD_REQUEST, "login_failed", "The login could not be completed."),
            Self::LoginNotAllowed => (S::FORBIDDEN, "login_not_allowed", "This login is not allowed here."),
            Self::ProviderUnavailable => (S::SERVICE_UNAVAILABLE, "provider_unavailable", "The identity provider cannot be reached."),
            Self::InsufficientScope => (S::FORBIDDEN, "insufficient_scope", "The credential lacks a required scope."),
            Self::ClaimMismatch => (S::FORBIDDEN, "claim_mismatch", "The credential lacks a required claim."),
            Self::CrossOrigin => (S::FORBIDDEN, "cross_origin", "Another origin may not send this request with cookies."),
            Self::MethodNotAllowed => (S::METHOD_NOT_ALLOWED, "method_not_allowed", "The method is not supported here."),
            Self::RequestTimeout => (S::REQUEST_TIMEOUT, "request_timeout", "The request's body stopped coming."),
            Self::Internal => (S::INTERNAL_SERVER_ERROR, "internal", "The gateway failed to handle the request."),
            Self::UpstreamUnavailable => (S::BAD_GATEWAY, "upstream_unavailable", "The app could not be reached."),
            Self::TokenTooLarge => (S::BAD_GATEWAY, "token_too_large", "The app set a token that is too large."),
            Self::UpstreamTimeout => (S::GATEWAY_TIMEOUT, "upstream_timeout", "The app did not answer in time."),
            Self::StoreUnavailable => (S::SERVICE_UNAVAILABLE, "store_unavailable", "The session store cannot be reached."),
            Self::StoreFull => (S::SERVICE_UNAVAILABLE, "store_full", "The session store is full."),
            Self::KeysUnavailable => (S::SERVICE_UNAVAILABLE, "keys_unavailable", "The keys needed for this request are not available."),
        }
    }
}

/// RFC 9457 problem details with `code` and the members of `extra`.
pub fn problem(status: StatusCode, code: &str, detail: &str, mut extra: Value) -> Response<Bytes> {
    extra["type"] = "about:blank".into();
    extra["title"] = status.canonical_reason().into();
    extra["status"] = status.as_u16().into();
    extra["code"] = code.into();
    extra["detail"] = detail.into();
    let mut response = json_response(status, &extra);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
    response
}

/// A JSON answer of the gateway's own, which no cache may keep.
pub fn json_response(status: StatusCode, body: &Value) -> Response<Bytes> {
    let mut response = Response::new(Bytes::from(format!("{body}\n")));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if status == StatusCode::SERVICE_UNAVAILABLE {
        headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
    }
    response
}

/// An error with its causes, which libraries often leave out of their own message.
pub fn with_causes(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |error| error.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
