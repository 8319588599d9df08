//! `POST /.reftoken/backchannel-logout`: a provider says that a user has logged out there.

use std::sync::Arc;

use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::json;

use super::visit::Visit;
use crate::checklist::Checklist;
use crate::clock;
use crate::decision::Refusal;
use crate::endpoints::form::Form;
use crate::gateway::{Gateway, RequestBody};
use crate::login::{Login, LogoutToken};
use crate::rejection::{Reason, Rejection, json_response};
use crate::store::{self, FRESH, Handle, Owner, Record, Store};
use crate::telemetry::Report;

pub async fn answer(
    visit: &Visit<'_>,
    body: Option<Box<RequestBody>>,
    report: &mut Report,
) -> Result<Response<Bytes>, Refusal> {
    let (gateway, form) =
        (visit.gateway.clone(), Form::read(visit.head, body, &visit.gateway.config, &[]).await);
    let text = form
        .map_err(|error| error.describe())
        .and_then(|form| form.get("logout_token").map(str::to_owned).ok_or("logout_token is missing"));
    // A task of its own, so that a provider which gives up early cannot leave the logout half done.
    let task = visit.gateway.background.spawn(async move {
        carry_out(&gateway, &text.map_err(|why| Reason::TokenMissing.because(why))?).await
    });
    match task.await.unwrap_or_else(|_| Err(Reason::Internal.because("the logout panicked"))) {
        Ok(()) => Ok(json_response(StatusCode::OK, &json!({}))),
        Err(Rejection { reason, detail, .. }) if reason.is_unauthenticated() => {
            visit.gateway.decider.limit_own_endpoints(visit.received, &mut Checklist::off()).await?;
            report.failed(reason.code(), detail, StatusCode::BAD_REQUEST);
            Ok(json_response(
                StatusCode::BAD_REQUEST,
                &json!({ "error": "invalid_request", "error_description": reason.code() }),
            ))
        }
        Err(outage) => Err(outage.into()),
    }
}

/// Tries the token against every login. Several entries of `issuers` may share a provider, each with a client
/// of its own, and the token's audience tells them apart.
async fn carry_out(gateway: &Gateway, text: &str) -> Result<(), Rejection> {
    let (mut is_accepted, mut refusals) = (false, Vec::new());
    for login in &gateway.decider.sources.logins {
        match login.verify_logout_token(text).await {
            Ok(token) => {
                end_sessions(&gateway.store, login, &token).await?;
                is_accepted = true;
            }
            Err(refusal) => refusals.push(refusal),
        }
    }
    // An outage outranks a refusal, and the refusal of the token's own issuer outranks the others.
    let worst = refusals
        .into_iter()
        .min_by_key(|refusal| (refusal.reason.is_unauthenticated(), refusal.reason == Reason::IssuerUnknown));
    worst.filter(|_| !is_accepted).map_or(Ok(()), Err)
}

async fn end_sessions(store: &Arc<Store>, login: &Login, token: &LogoutToken) -> store::Result<()> {
    let marker = [&token.digest[..], login.name.as_bytes()].concat();
    let marker = Handle::new("logout-token", &marker);
    if store.get(marker, FRESH, clock::now()).await?.is_some() {
        return Ok(());
    }
    let by_subject = token.subject.as_ref().map(|subject| login.provider_name("sub", subject));
    let by_session = token.session.as_ref().map(|session| login.provider_name("sid", session));
    let is_meant = |record: &Record| {
        let Some(details) = &record.details else { return false };
        let has = |name: &String| details.provider_names.contains(name);
        // A session whose ID token had no `sid` could belong to any of the user's sessions at the provider.
        let lacks_sid =
            !details.provider_names.iter().any(|name| name.starts_with(&login.provider_name("sid", "")));
        let is_earlier = details.provider_time.is_none_or(|time| time <= token.issued_at);
        is_earlier
            && by_subject.as_ref().is_none_or(has)
            && by_session.as_ref().is_none_or(|name| has(name) || lacks_sid)
    };
    let name = by_subject.as_ref().or(by_session.as_ref()).expect("a logout token has one of the two");
    let ended = store.revoke_where(Owner::Provider(name), is_meant).await?.len();
    tracing::info!(issuer = login.name, ended, "the provider logged a user out");
    // This marker keeps a replay of the token from ending later sessions. Comparing the times above already
    // does that, except within the same second. So a failure to store it does not fail the logout.
    let _ = store
        .insert(marker, Record::marker(clock::now(), token.accepted_until.min(clock::now() + 86_400_000)))
        .await;
    Ok(())
}
