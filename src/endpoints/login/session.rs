//! `/.reftoken/me` and `/.reftoken/logout`: what a browser can do with its own session.

use std::time::Duration;

use bytes::Bytes;
use http::header::SET_COOKIE;
use http::{Response, StatusCode};
use serde_json::json;

use super::pages;
use super::visit::Visit;
use crate::checklist::Checklist;
use crate::clock::timestamp;
use crate::decision::{Refusal, navigation, origin};
use crate::gateway::Logout;
use crate::rejection::json_response;

pub async fn me(visit: &Visit<'_>) -> Result<Response<Bytes>, Refusal> {
    let rule = visit.rules().find(|rule| visit.presents_reference(rule)).or_else(|| visit.rules().next());
    let identity =
        visit.session(rule.expect("there is a login")).await.map_err(|rejection| {
            match rejection.reason.is_unauthenticated() {
                true => visit.with_login_url(rejection),
                false => rejection.into(),
            }
        })?;
    // A session that the app made has no claims here. They would be its real token, which no client may see.
    let claims = identity.claims().map(|claims| claims.object.to_map()).unwrap_or_default();
    let expires_at = timestamp(identity.session.record.expires_at);
    Ok(json_response(
        StatusCode::OK,
        &json!({ "subject": identity.loggable_subject(), "claims": claims, "expires_at": expires_at }),
    ))
}

pub async fn log_out(visit: &Visit<'_>) -> Result<Response<Bytes>, Refusal> {
    let (gateway, credentials) = (visit.gateway, &visit.received.credentials);
    // Another site's POST comes with no Lax cookie, but the answer would still clear it.
    origin::check(visit.head, visit.received, &gateway.config.trusted_origins, &mut Checklist::off())?;
    let ended = match visit.rules().any(|rule| visit.presents_reference(rule)) {
        true => Logout::of_sessions(visit.rules()).carry_out(gateway, credentials).await?,
        false => Vec::new(),
    };
    let next = match ended.first() {
        Some((login, grant)) => login.logout_url(Some(grant), visit.origin).await,
        None => gateway.decider.sources.logins[0].logout_url(None, visit.origin).await,
    };
    // A script cannot follow a redirect to another origin, so it is told where to send the browser.
    let mut response = match navigation::is_background(&visit.head.headers) {
        true => json_response(StatusCode::OK, &json!({ "logout_url": next })),
        false => pages::redirect(&next, StatusCode::SEE_OTHER),
    };
    let expired = visit.rules().filter_map(|rule| rule.sessions.set_cookie("", Duration::ZERO));
    for cookie in expired.chain(credentials.login_cookies.forget_landings()) {
        response.headers_mut().append(SET_COOKIE, cookie);
    }
    Ok(response)
}
