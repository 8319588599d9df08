//! The public endpoints that come with `signing`: keys, discovery, refresh, exchange and revocation.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use indexmap::IndexSet;
use serde_json::{Value, json};

use super::Gateway;
use super::body::{Content, RequestBody};
use super::report::Report;
use crate::capped::{Unread, read_capped};
use crate::clock;
use crate::crypto::Algorithm;
use crate::jwt;
use crate::rejection::{Reason, Rejection, json_response};
use crate::signing::{self, Grant, Pair, Signer};
use crate::store::{Kind, Record};
use crate::trace::Trace;

const JWKS: &str = "/.well-known/jwks.json";
const METADATA: &str = "/.well-known/oauth-authorization-server";
const TOKEN: &str = "/.reftoken/token";
const REVOKE: &str = "/.reftoken/revoke";
const EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
const TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:";
/// The parameters that may be repeated (RFC 8693, 2.1).
const TARGETS: [&str; 2] = ["audience", "resource"];
/// What a form may hold beside its token.
const FORM_ALLOWANCE: usize = 8 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Endpoint {
    Jwks,
    Metadata,
    Token,
    Revoke,
}

/// An error response of RFC 6749, 5.2.
struct Failure {
    status: StatusCode,
    code: &'static str,
    /// Holds nothing that the client sent, so it keeps to the characters that the RFC allows.
    description: String,
    /// For the log alone.
    detail: Option<String>,
    client_left: bool,
}

struct Form(Vec<(String, String)>);

impl Gateway {
    /// An issuer with a path is served with and without it, since a proxy in front may cut it off.
    pub(super) fn own_endpoint(&self, head: &Parts) -> Option<Endpoint> {
        let (issuer, path) = (&self.signer.as_ref()?.settings.issuer, head.uri.path());
        let base =
            || issuer.match_indices('/').nth(2).map_or("", |(at, _)| issuer[at..].trim_end_matches('/'));
        let (before, known) = path.split_at(path.find("/.")?);
        let endpoint = match known {
            JWKS => Endpoint::Jwks,
            METADATA | "/.well-known/openid-configuration" => Endpoint::Metadata,
            TOKEN => Endpoint::Token,
            REVOKE => Endpoint::Revoke,
            _ if known.strip_prefix(METADATA) == Some(base()) => Endpoint::Metadata,
            _ => return None,
        };
        (before.is_empty() || before == base()).then_some(endpoint)
    }

    /// One document for RFC 8414 and for OpenID Connect Discovery, which verifiers read to find the keys.
    /// Both require a response type, and the second RS256 among the algorithms, although no ID token is issued.
    async fn metadata(&self, signer: &Signer) -> Result<Value, Failure> {
        let ring = signer.ring.view().await?;
        let published = ring.algorithms().filter(|algorithm| !algorithm.is_hmac());
        let algorithms: IndexSet<_> = published.chain([Algorithm::RS256]).map(Algorithm::name).collect();
        let base = signer.settings.issuer.trim_end_matches('/');
        let exchanges = self.config.issuers.iter().any(|issuer| issuer.exchange.is_some());
        Ok(json!({
            "issuer": signer.settings.issuer,
            "jwks_uri": format!("{base}{JWKS}"),
            "token_endpoint": format!("{base}{TOKEN}"),
            "revocation_endpoint": format!("{base}{REVOKE}"),
            "grant_types_supported": if exchanges { &["refresh_token", EXCHANGE][..] } else { &["refresh_token"] },
            "response_types_supported": ["none"],
            "subject_types_supported": ["public"],
            "id_token_signing_alg_values_supported": algorithms,
            "token_endpoint_auth_methods_supported": ["none"],
            "revocation_endpoint_auth_methods_supported": ["none"],
        }))
    }

    async fn dispatch(
        &self,
        signer: &Signer,
        endpoint: Endpoint,
        head: &Parts,
        body: Option<Box<RequestBody>>,
    ) -> Result<Response<Bytes>, Failure> {
        let cacheable = |mut response: Response<Bytes>| {
            let lifetime = format!("public, max-age={}", signer.ring.cache_time().as_secs());
            response.headers_mut().insert(CACHE_CONTROL, lifetime.try_into().expect("digits fit a header"));
            Ok(response)
        };
        let answer = match (endpoint, &head.method) {
            (_, &Method::OPTIONS) => {
                let mut response = Response::new(Bytes::new());
                response.headers_mut().insert(
                    header::ACCESS_CONTROL_ALLOW_HEADERS,
                    HeaderValue::from_static("authorization, *"),
                );
                return Ok(response);
            }
            (Endpoint::Jwks, &Method::GET | &Method::HEAD) => return cacheable(key_set(signer, head).await?),
            (Endpoint::Metadata, &Method::GET | &Method::HEAD) => {
                return cacheable(json_response(StatusCode::OK, &self.metadata(signer).await?));
            }
            (Endpoint::Token, &Method::POST) => {
                self.grant(signer, &self.read_form(head, body).await?).await?
            }
            (Endpoint::Revoke, &Method::POST) => {
                let form = self.read_form(head, body).await?;
                signer.revoke(form.require("token")?, form.get("client_id")).await?;
                json!({})
            }
            _ => {
                return Err(Failure {
                    status: StatusCode::METHOD_NOT_ALLOWED,
                    ..Failure::new("invalid_request", "the method is not allowed here")
                });
            }
        };
        let mut response = json_response(StatusCode::OK, &answer);
        response.headers_mut().insert(header::PRAGMA, HeaderValue::from_static("no-cache"));
        Ok(response)
    }

    async fn grant(&self, signer: &Signer, form: &Form) -> Result<Value, Failure> {
        let scopes: Option<Vec<_>> = form.get("scope").map(|scope| {
            scope.split_ascii_whitespace().map(str::to_owned).collect::<IndexSet<_>>().into_iter().collect()
        });
        match form.require("grant_type")? {
            "refresh_token" => Ok(signer
                .refresh(form.require("refresh_token")?, form.get("client_id"), scopes.as_deref())
                .await?
                .to_json()),
            EXCHANGE if self.config.issuers.iter().any(|issuer| issuer.exchange.is_some()) => {
                let mut answer = self.exchange(signer, form, scopes).await?.to_json();
                answer["issued_token_type"] = format!("{TOKEN_TYPE}access_token").into();
                Ok(answer)
            }
            _ => Err(Failure::new(
                "unsupported_grant_type",
                "see grant_types_supported in the discovery document",
            )),
        }
    }

    /// RFC 8693: trades a JWT of an issuer with `exchange` for a pair.
    async fn exchange(
        &self,
        signer: &Signer,
        form: &Form,
        scopes: Option<Vec<String>>,
    ) -> Result<Pair, Failure> {
        let is_one_of = |kind: &str, kinds: &[&str]| {
            kind.strip_prefix(TOKEN_TYPE).is_some_and(|kind| kinds.contains(&kind))
        };
        let token = form.require("subject_token")?;
        if !is_one_of(form.require("subject_token_type")?, &["jwt", "id_token", "access_token"]) {
            return Err(Failure::new(
                "invalid_request",
                "subject_token_type must be that of a jwt, an id_token or an access_token",
            ));
        }
        if form.get("actor_token").is_some()
            || form.get("requested_token_type").is_some_and(|kind| !is_one_of(kind, &["access_token", "jwt"]))
        {
            return Err(Failure::new(
                "invalid_request",
                "only an access token for the subject itself can be issued",
            ));
        }
        let ours = [&signer.settings.audience, &signer.settings.issuer];
        if form.0.iter().any(|(name, target)| TARGETS.contains(&name.as_str()) && !ours.contains(&target)) {
            return Err(Failure::new("invalid_target", "tokens are issued for one audience only"));
        }
        let trading: Vec<_> = self
            .config
            .issuers
            .iter()
            .zip(&self.issuers)
            .filter_map(|(entry, issuer)| Some((entry.exchange.as_ref()?, issuer)))
            .collect();
        let (terms, verified) =
            jwt::verify_among(trading.into_iter(), token.as_bytes(), clock::now(), &mut Trace::off()).await?;
        let subject = verified
            .claims
            .subject()
            .ok_or_else(|| Failure::new("invalid_request", "the subject_token has no sub"))?;
        let scopes = scopes.unwrap_or_else(|| terms.scopes.clone());
        if !scopes.iter().all(|scope| terms.scopes.contains(scope)) {
            return Err(Failure::new("invalid_scope", "scope is wider than what an exchange grants"));
        }
        let subject = format!("{}{subject}", terms.subject_prefix);
        let grant = Grant {
            subject: subject.clone(),
            // Callers are not authenticated, so the name that one gives is not put in a token.
            client_id: Some(terms.client_id.clone()),
            bound: false,
            scopes,
            claims: terms
                .claims
                .iter()
                .filter_map(|name| Some((name.clone(), verified.claims.get(name)?.clone())))
                .collect(),
            ttl: None,
        };
        let pair = signer.issue(grant).await?;
        // Anyone with one token can repeat this at will, so their own oldest families make the room.
        let is_exchanged = |record: &Record| {
            record.kind == Kind::Family
                && record.client_id.as_ref().is_some_and(|client| **client == terms.client_id)
        };
        self.store.cap(&subject, terms.max_per_subject, is_exchanged).await.map_err(Rejection::from)?;
        Ok(pair)
    }

    async fn read_form(&self, head: &Parts, body: Option<Box<RequestBody>>) -> Result<Form, Failure> {
        let kind = head.headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()?.split(';').next());
        if !kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/x-www-form-urlencoded")) {
            return Err(Failure::new(
                "invalid_request",
                "the body must be application/x-www-form-urlencoded",
            ));
        }
        let Some(body) = body else { return Ok(Form(Vec::new())) };
        let body = read_capped(
            body,
            self.config.limits.token_size.0 + FORM_ALLOWANCE,
            self.config.timeouts.header.0,
        )
        .await;
        let body = body.map_err(|unread| match unread {
            Unread::TooLarge => Failure {
                status: StatusCode::PAYLOAD_TOO_LARGE,
                ..Failure::new("invalid_request", "the body is too large")
            },
            Unread::Incomplete | Unread::Abandoned => Failure {
                client_left: matches!(unread, Unread::Abandoned),
                ..Failure::new("invalid_request", "the body did not arrive whole")
            },
        })?;
        // A parameter with no value counts as omitted (RFC 6749, 3.2).
        let form: Vec<_> =
            form_urlencoded::parse(&body).into_owned().filter(|(_, value)| !value.is_empty()).collect();
        let mut seen = HashSet::new();
        if !form.iter().all(|(name, _)| TARGETS.contains(&name.as_str()) || seen.insert(name)) {
            return Err(Failure::new("invalid_request", "a parameter is given twice"));
        }
        Ok(Form(form))
    }
}

pub async fn answer(
    gateway: Arc<Gateway>,
    endpoint: Endpoint,
    head: Parts,
    body: Option<Box<RequestBody>>,
    report: &mut Report,
) -> Result<Response<Content>, Rejection> {
    report.routed(&gateway.own_metrics);
    report.skip_bodies();
    // A task of its own, so that a client who hangs up cannot leave a write half done.
    let outcome = gateway
        .background
        .clone()
        .spawn(async move { Some(gateway.dispatch(gateway.signer.as_ref()?, endpoint, &head, body).await) })
        .await;
    let outcome =
        outcome.ok().flatten().ok_or_else(|| Reason::Internal.because("the endpoint's handler panicked"))?;
    let mut response =
        outcome.unwrap_or_else(|Failure { status, code, description, detail, client_left }| {
            let mut response =
                json_response(status, &json!({ "error": code, "error_description": description }));
            if status == StatusCode::METHOD_NOT_ALLOWED {
                let allowed =
                    if matches!(endpoint, Endpoint::Token | Endpoint::Revoke) { "POST" } else { "GET, HEAD" };
                response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(allowed));
            }
            match client_left {
                true => report.abandoned(description),
                false => report.failed(code, detail.unwrap_or(description), status),
            }
            response
        });
    // No cookie counts here, so pages of any origin may call.
    response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    Ok(response.map(Content::Own))
}

async fn key_set(signer: &Signer, head: &Parts) -> Result<Response<Bytes>, Failure> {
    let ring = signer.ring.view().await?;
    let mut held = crate::names::items(&head.headers, IF_NONE_MATCH);
    let mut response = Response::new(Bytes::new());
    if held.any(|tag| tag == "*" || ring.etag == tag.trim_start_matches("W/")) {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
    } else {
        *response.body_mut() = ring.jwks.clone();
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    }
    response.headers_mut().insert(ETAG, ring.etag.clone());
    Ok(response)
}

impl Form {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_str())
    }

    fn require(&self, name: &'static str) -> Result<&str, Failure> {
        self.get(name).ok_or_else(|| Failure::new("invalid_request", format!("{name} is missing")))
    }
}

impl Failure {
    fn new(code: &'static str, description: impl Into<String>) -> Self {
        Self {
            status: StatusCode::BAD_REQUEST,
            code,
            description: description.into(),
            detail: None,
            client_left: false,
        }
    }
}

impl From<Rejection> for Failure {
    fn from(Rejection { reason, detail }: Rejection) -> Self {
        let (status, code, description) = match reason.is_unauthenticated() {
            true => (
                StatusCode::BAD_REQUEST,
                "invalid_request",
                format!("the subject_token was refused: {}", reason.code()),
            ),
            false => (reason.status(), "temporarily_unavailable", reason.code().to_owned()),
        };
        Self { status, code, description, detail: Some(detail), client_left: false }
    }
}

impl From<signing::Error> for Failure {
    fn from(error: signing::Error) -> Self {
        match error {
            signing::Error::InvalidGrant(why) => Self::new("invalid_grant", why),
            signing::Error::Invalid(field, _) => Self::new(
                if field == "scope" { "invalid_scope" } else { "invalid_request" },
                error.to_string(),
            ),
            other => Rejection::from(other).into(),
        }
    }
}
