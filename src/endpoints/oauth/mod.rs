//! The public endpoints that come with `signing`: keys, discovery, refresh, exchange and revocation.

mod exchange;
mod failure;

use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, CACHE_CONTROL, CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use indexmap::IndexSet;
use serde_json::{Value, json};

use super::form::Form;
use crate::crypto::Algorithm;
use crate::decision::own_paths::{JWKS, OAuthEndpoint as Endpoint, REVOKE, TOKEN};
use crate::gateway::{Gateway, RequestBody};
use crate::rejection::{Reason, Rejection, json_response};
use crate::signing::Signer;
use crate::telemetry::Report;
use exchange::{EXCHANGE, TOKEN_TYPE};
use failure::{Failure, require};

pub async fn answer(
    gateway: Arc<Gateway>,
    endpoint: Endpoint,
    head: Parts,
    body: Option<Box<RequestBody>>,
    report: &mut Report,
) -> Result<Response<Bytes>, Rejection> {
    // A task of its own, so that a client who hangs up cannot leave a write half done.
    let outcome = gateway
        .background
        .clone()
        .spawn(async move { Some(dispatch(&gateway, gateway.signer.as_ref()?, endpoint, &head, body).await) })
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
    Ok(response)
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

/// One document for RFC 8414 and for OpenID Connect Discovery, which verifiers read to find the keys. Both
/// standards require a response type, and Discovery requires RS256 among the algorithms. So the document
/// lists those although no ID token is issued.
async fn metadata(gateway: &Gateway, signer: &Signer) -> Result<Value, Failure> {
    let ring = signer.ring.view().await?;
    let published = ring.algorithms().filter(|algorithm| !algorithm.is_hmac());
    let algorithms: IndexSet<_> = published.chain([Algorithm::RS256]).map(Algorithm::name).collect();
    let base = signer.settings.issuer.trim_end_matches('/');
    let exchanges = gateway.config.issuers.iter().any(|issuer| issuer.exchange.is_some());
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
    gateway: &Gateway,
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
            response
                .headers_mut()
                .insert(header::ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static("authorization, *"));
            return Ok(response);
        }
        (Endpoint::Jwks, &Method::GET | &Method::HEAD) => return cacheable(key_set(signer, head).await?),
        (Endpoint::Metadata, &Method::GET | &Method::HEAD) => {
            return cacheable(json_response(StatusCode::OK, &metadata(gateway, signer).await?));
        }
        (Endpoint::Token, &Method::POST) => {
            grant(gateway, signer, &Form::read(head, body, &gateway.config, &exchange::TARGETS).await?)
                .await?
        }
        (Endpoint::Revoke, &Method::POST) => {
            let form = Form::read(head, body, &gateway.config, &exchange::TARGETS).await?;
            signer.revoke(require(&form, "token")?, form.get("client_id")).await?;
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

async fn grant(gateway: &Gateway, signer: &Signer, form: &Form) -> Result<Value, Failure> {
    let scopes: Option<Vec<_>> = form.get("scope").map(|scope| {
        scope.split_ascii_whitespace().map(str::to_owned).collect::<IndexSet<_>>().into_iter().collect()
    });
    match require(form, "grant_type")? {
        "refresh_token" => Ok(signer
            .refresh(require(form, "refresh_token")?, form.get("client_id"), scopes.as_deref())
            .await?
            .to_json()),
        EXCHANGE if gateway.config.issuers.iter().any(|issuer| issuer.exchange.is_some()) => {
            let mut answer = exchange::trade(gateway, signer, form, scopes).await?.to_json();
            answer["issued_token_type"] = format!("{TOKEN_TYPE}access_token").into();
            Ok(answer)
        }
        _ => {
            Err(Failure::new("unsupported_grant_type", "see grant_types_supported in the discovery document"))
        }
    }
}
