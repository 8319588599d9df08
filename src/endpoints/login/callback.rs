//! `/.reftoken/callback`: where the browser comes back from its provider with a code.

use std::time::Duration;

use bytes::Bytes;
use cookie::SameSite;
use http::header::SET_COOKIE;
use http::{Response, StatusCode};

use super::pages;
use super::start::{MAX_TRIES, send_to_provider};
use super::visit::{Visit, cookie_failure, failure};
use crate::clock::{self, millis};
use crate::decision::Refusal;
use crate::decision::sources::SessionSource;
use crate::decision::token_header::sensitive;
use crate::endpoints::form::Form;
use crate::gateway::RequestBody;
use crate::login::{Attempt, LoggedIn, Login};
use crate::provider::{self, TokenResponse};
use crate::rejection::{Reason, Rejection};
use crate::store::{FRESH, Kind, Record};
use crate::telemetry::Report;

/// How long a browser's earlier session outlives a new login. Its other tabs may have requests under way.
const HANDOVER: Duration = Duration::from_secs(30);
/// The most of a provider's error that is shown or logged.
const MAX_QUOTED: usize = 300;
/// The parameter that marks a callback which the browser has opened again from a page of ours.
const REOPENED: &str = "reopened";

/// With `response_mode=form_post` the answer comes as a POST from another site, which has no Lax cookie.
/// The GET that follows a redirect has it.
pub async fn turn_into_get(
    visit: &Visit<'_>,
    body: Option<Box<RequestBody>>,
) -> Result<Response<Bytes>, Refusal> {
    let form = Form::read(visit.head, body, &visit.gateway.config, &[])
        .await
        .map_err(|error| visit.bad_address(error.describe()))?;
    let kept =
        ["code", "state", "iss", "error", "error_description"].map(|name| Some((name, form.get(name)?)));
    let query =
        form_urlencoded::Serializer::new(String::new()).extend_pairs(kept.into_iter().flatten()).finish();
    Ok(pages::redirect(&format!("{}{}?{query}", visit.origin, visit.head.uri.path()), StatusCode::SEE_OTHER))
}

pub async fn answer(visit: &Visit<'_>, report: &mut Report) -> Result<Response<Bytes>, Refusal> {
    visit.require_tab()?;
    let (query, gateway) = (visit.query(&[])?, visit.gateway);
    let attempt = query.get("state").and_then(|state| gateway.login_attempts.open(state));
    let attempt = attempt.filter(|attempt| gateway.config.public_urls.contains(&attempt.origin));
    let attempt = attempt.ok_or_else(|| {
        visit.bad_address("expected a state that this gateway made, received none or another")
    })?;
    let login = gateway
        .decider
        .sources
        .login(&attempt.issuer)
        .filter(|login| login.callback_path() == visit.head.uri.path());
    let login = login.ok_or_else(|| {
        visit.bad_address("the answer came to another redirect URI than that of its login's issuer")
    })?;
    let failed = |rejection| failure(login, &attempt, rejection, None);

    let is_one_of_several = gateway.decider.sources.logins.len() > 1;
    login.check_response_issuer(query.get("iss"), is_one_of_several).await.map_err(failed)?;
    let is_this_browser = visit
        .received
        .credentials
        .login_cookies
        .has_binding(&attempt.binding, visit.cookie_security(login, &attempt));
    if let Some(error) = query.get("error") {
        return Err(refused_by_provider(
            login,
            &attempt,
            error,
            query.get("error_description"),
            is_this_browser,
        ));
    }
    let code = query
        .get("code")
        .ok_or_else(|| failed(Reason::LoginFailed.because("expected a code, received none")))?;
    let is_usable = is_this_browser && clock::now() < attempt.expires_at;
    // A Strict cookie is not sent after the provider's redirect, so the session that this login replaces would
    // stay unknown and outlive its logout. The browser does send the cookie when a page of ours leads here.
    let rule = visit.rule_of(login);
    let may_hide_session = is_strict(rule) && visit.is_browser() && !visit.presents_reference(rule);
    if is_usable && may_hide_session && query.get(REOPENED).is_none() {
        let (path, query) = (visit.head.uri.path(), visit.head.uri.query().unwrap_or_default());
        return Ok(pages::finishing(&pages::on_origin(
            visit.origin,
            &format!("{path}?{query}&{REOPENED}=1"),
        )));
    }
    if !is_usable || !gateway.login_attempts.claim(&attempt).await.map_err(|error| failed(error.into()))? {
        return carry_on(visit, login, &attempt, is_this_browser).await;
    }

    let tokens = redeem(visit, login, &attempt, code).await.map_err(failed)?;
    let logged_in = login.admit(&attempt, tokens).await.map_err(failed)?;
    report.identified(&login.settings.session, || Some(logged_in.subject.clone()));
    let response = begin_session(visit, login, &attempt, logged_in).await.map_err(failed)?;
    login.counter("success").increment(1);
    Ok(response)
}

/// For a callback that was used before, is too old, or lacks its cookie. The back button, a reload, a bookmark
/// and tabs that raced all lead here. The browser goes on to the app if it is logged in, and else starts again once.
async fn carry_on(
    visit: &Visit<'_>,
    login: &Login,
    attempt: &Attempt,
    is_this_browser: bool,
) -> Result<Response<Bytes>, Refusal> {
    // A step-up that this browser may not have finished must not go back to its route. The route would start
    // it again, with no count of the tries, and the browser would loop.
    let may_have_finished = is_this_browser || !attempt.step_up.is_asked();
    if may_have_finished && visit.session(visit.rule_of(login)).await.is_ok() {
        return Ok(land(visit, login, attempt));
    }
    let again = attempt.again();
    if again.tries >= MAX_TRIES && !is_this_browser {
        return Err(cookie_failure(login, attempt));
    }
    if again.tries > MAX_TRIES {
        return Err(failure(
            login,
            attempt,
            Reason::LoginFailed.because("the login has been started again twice"),
            None,
        ));
    }
    send_to_provider(visit, login, again, false).await
}

/// Trades the code for tokens. This runs in a task of its own, so that the attempt's marker is released after
/// a made-up code even if the client hangs up.
async fn redeem(
    visit: &Visit<'_>,
    login: &std::sync::Arc<Login>,
    attempt: &Attempt,
    code: &str,
) -> Result<TokenResponse, Rejection> {
    let (gateway, login, attempt, code) =
        (visit.gateway.clone(), login.clone(), attempt.clone(), code.to_owned());
    let task = visit.gateway.background.spawn(async move {
        let outcome = login.redeem(&attempt, &code).await;
        if let Err(error) = &outcome {
            gateway.login_attempts.release(&attempt, error.changed_nothing()).await;
        }
        outcome
    });
    match task.await.map_err(|_| Reason::Internal.because("redeeming the code panicked"))? {
        Err(provider::Error::Refused { detail, .. }) => Err(Reason::LoginFailed.because(detail)),
        outcome => Ok(outcome?),
    }
}

async fn begin_session(
    visit: &Visit<'_>,
    login: &Login,
    attempt: &Attempt,
    logged_in: LoggedIn,
) -> Result<Response<Bytes>, Rejection> {
    let (rule, now, LoggedIn { subject, grant, details }) = (visit.rule_of(login), clock::now(), logged_in);
    // Without a refresh token, the session lasts no longer than the token that the app gets.
    let token_end = grant.expires_at(login.settings.real_token).filter(|_| grant.refresh_token.is_none());
    let end = token_end.into_iter().fold(now + millis(rule.rule().ttl), u64::min);
    if end <= now {
        return Err(Reason::LoginFailed.because("the provider's token has expired already; check the clocks"));
    }
    let mut record =
        Record::new(Kind::ProviderSession, &grant.to_payload(), now, end).owned_by(Some(&subject), None);
    record.details = Some(details.into());
    let replaced: Vec<_> =
        rule.references(&visit.received.credentials).map(|old| rule.sessions.id(old.token())).collect();
    let reference = rule.sessions.create_in_place_of(record, &replaced).await?;

    // The new cookie replaces the browser's old one, whose session could then never be logged out.
    for old in rule.references(&visit.received.credentials) {
        let retire = async {
            let Some(session) = rule.sessions.find(old.token(), FRESH, now).await? else { return Ok(()) };
            let is_repeat =
                session.record.subject.as_deref() == Some(&subject) && !attempt.step_up.is_asked();
            rule.sessions
                .shorten(old.token(), if is_repeat { HANDOVER } else { Duration::ZERO })
                .await
                .map(drop)
        };
        if let Err(error) = retire.await {
            tracing::warn!(%error, "the session that a new login replaced stays until it expires");
        }
    }
    let mut response = land(visit, login, attempt);
    let cookies = [
        rule.sessions.set_cookie(&reference, Duration::from_millis(end - now)).map(sensitive),
        Some(visit.cookie_security(login, attempt).landed(attempt.tries + 1)),
    ];
    for cookie in cookies.into_iter().flatten() {
        response.headers_mut().append(SET_COOKIE, cookie);
    }
    Ok(response)
}

/// Sends the browser back to the app. A page does that in place of a redirect if it must restore a fragment,
/// or if the cookie is Strict: such a cookie is not sent after a redirect that another site began.
fn land(visit: &Visit<'_>, login: &Login, attempt: &Attempt) -> Response<Bytes> {
    let target = pages::on_origin(&attempt.origin, &attempt.return_to);
    if attempt.keeps_fragment || is_strict(visit.rule_of(login)) {
        pages::arriving(&target, &attempt.return_to)
    } else {
        pages::redirect(&target, StatusCode::SEE_OTHER)
    }
}

fn is_strict(rule: &SessionSource) -> bool {
    rule.rule().cookie.as_ref().is_some_and(|cookie| cookie.place.same_site() == Some(SameSite::Strict))
}

/// Only the browser that began the login is shown the provider's words. Otherwise anyone could put their own
/// text on the page with a link.
fn refused_by_provider(
    login: &Login,
    attempt: &Attempt,
    error: &str,
    description: Option<&str>,
    is_this_browser: bool,
) -> Refusal {
    let said = description.map_or_else(|| error.to_owned(), |description| format!("{error}: {description}"));
    let said = &said[..said.floor_char_boundary(MAX_QUOTED)];
    let (reason, explanation) = match error {
        "access_denied" => (Reason::LoginFailed, "The login was cancelled, or the login service refused it."),
        "temporarily_unavailable" | "server_error" => {
            (Reason::ProviderUnavailable, "The login service is having trouble. Try again in a moment.")
        }
        "unmet_authentication_requirements" => {
            (Reason::LoginNotAllowed, "Your login was not as strong as this page needs.")
        }
        _ => (Reason::LoginFailed, "The login service reported an error."),
    };
    let detail = format!("the provider answered {:?}", crate::telemetry::mask::tokens(said));
    let quote = if is_this_browser { format!(" Its answer was: “{said}”") } else { String::new() };
    failure(login, attempt, reason.because(detail), Some(format!("{explanation}{quote}")))
}
