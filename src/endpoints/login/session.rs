//! `/.reftoken/me` and `/.reftoken/logout`: what a browser can do with its own session.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::SET_COOKIE;
use http::{Response, StatusCode};
use serde_json::json;

use super::pages;
use super::visit::Visit;
use crate::checklist::Checklist;
use crate::clock::timestamp;
use crate::decision::sources::SessionIdentity;
use crate::decision::{Refusal, logout_path, navigation, origin};
use crate::gateway::Logout;
use crate::login::Login;
use crate::rejection::{Reason, Rejection, json_response};

pub async fn me(visit: &Visit<'_>) -> Result<Response<Bytes>, Refusal> {
    let identity =
        first_session(visit).await.map_err(|rejection| match rejection.reason.is_unauthenticated() {
            true => visit.with_login_url(rejection),
            false => rejection.into(),
        })?;
    // A session that the app made has no claims here. They would be its real token, which no client may see.
    let mut claims = identity.claims().map(|claims| claims.object.to_map()).unwrap_or_default();
    // This claim can hold an access token or a signed JWT (OpenID Connect Core, 5.6.2).
    claims.remove("_claim_sources");
    let expires_at = timestamp(identity.session.record.expires_at);
    Ok(json_response(
        StatusCode::OK,
        &json!({ "subject": identity.loggable_subject(), "claims": claims, "expires_at": expires_at }),
    ))
}

/// The browser's first live session. A stale cookie of one rule must not hide the session of another.
async fn first_session<'a>(visit: &Visit<'a>) -> Result<SessionIdentity<'a>, Rejection> {
    let mut outcome = Err(Reason::TokenMissing.because("expected a session cookie, received none"));
    for rule in visit.rules().filter(|rule| visit.presents_reference(rule)) {
        outcome = visit.session(rule).await;
        if !outcome.as_ref().is_err_and(|refusal| refusal.reason.is_unauthenticated()) {
            break;
        }
    }
    outcome
}

pub fn ask_to_log_out(visit: &Visit<'_>) -> Response<Bytes> {
    pages::logout_question(&logout_path(likely_login(visit).map(|login| login.name.as_str())))
}

pub async fn log_out(visit: &Visit<'_>) -> Result<Response<Bytes>, Refusal> {
    let (gateway, credentials) = (visit.gateway, &visit.received.credentials);
    // Another site's POST comes with no Lax cookie, but the answer would still clear it.
    origin::check(visit.head, visit.received, &gateway.config.trusted_origins, &mut Checklist::off())?;
    let ended = match visit.rules().any(|rule| visit.presents_reference(rule)) {
        true => Logout::of_sessions(visit.rules()).carry_out(gateway, credentials).await?,
        false => Vec::new(),
    };
    // The provider's session can outlast ours. If it stayed, the next page would log the user in again unasked.
    let next = match (ended.first(), likely_login(visit)) {
        (Some((login, grant)), _) => login.logout_url(grant.id_token.as_deref(), visit.origin).await,
        (None, Some(login)) => login.logout_url(None, visit.origin).await,
        (None, None) => gateway.decider.sources.logins[0].after_logout(visit.origin),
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

/// The provider to log out at when no session says which: the only one, or the one named in `issuer`.
fn likely_login<'a>(visit: &Visit<'a>) -> Option<&'a Arc<Login>> {
    let sources = &visit.gateway.decider.sources;
    match &sources.logins[..] {
        [only] => Some(only),
        _ => sources.login(visit.query(&[]).ok()?.get("issuer")?),
    }
}
