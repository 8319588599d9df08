//! `GET /.reftoken/login`: sending the browser to its provider.

use bytes::Bytes;
use http::header::SET_COOKIE;
use http::{Response, StatusCode};

use super::pages;
use super::visit::{Visit, cookie_failure, failure};
use crate::config::{Signing, StepUp};
use crate::decision::{Refusal, login_url, return_target};
use crate::endpoints::form::Form;
use crate::login::{Attempt, Login};
use crate::telemetry::mask;

/// After this many logins that left the browser with no session, another would only loop.
pub const MAX_TRIES: u8 = 2;
const MAX_ACR_VALUES: usize = 500;

pub async fn answer(visit: &Visit<'_>) -> Result<Response<Bytes>, Refusal> {
    visit.require_tab()?;
    let (query, sources) = (visit.query(&["issuer"])?, &visit.gateway.decider.sources);
    let (return_to, step_up) =
        (return_target(query.get("return_to").unwrap_or("/")), step_up(visit, &query)?);
    if let Some(unknown) = query.all("issuer").find(|name| sources.login(name).is_none()) {
        return Err(visit.bad_address(&format!(
            "expected the name of an issuer with `login`, received {:?}",
            mask::tokens(unknown)
        )));
    }
    let is_offered = |login: &&std::sync::Arc<Login>| {
        query.get("issuer").is_none() || query.all("issuer").any(|name| name == login.name)
    };
    let offered: Vec<_> = sources.logins.iter().filter(is_offered).collect();
    let [login] = offered[..] else {
        let choice = |login: &Login| {
            login_url(visit.origin, std::slice::from_ref(&login.name), &step_up, Some(return_to))
        };
        return Ok(pages::choice(offered.iter().map(|login| (login.name.as_str(), choice(login)))));
    };

    let mut attempt = Attempt::new(&login.name, visit.origin, return_to, step_up);
    attempt.keeps_fragment = visit.is_browser();
    if !visit.presents_reference(visit.rule_of(login)) {
        attempt.tries = visit.received.credentials.login_cookies.landings();
    }
    if attempt.tries >= MAX_TRIES {
        return Err(cookie_failure(login, &attempt));
    }
    let shows_page = attempt.keeps_fragment;
    send_to_provider(visit, login, attempt, shows_page).await
}

/// With `shows_page`, the browser first gets a page whose script saves the URL's fragment for
/// after the login.
pub async fn send_to_provider(
    visit: &Visit<'_>,
    login: &Login,
    mut attempt: Attempt,
    shows_page: bool,
) -> Result<Response<Bytes>, Refusal> {
    let (binding, cookie) =
        visit.received.credentials.login_cookies.bind(visit.cookie_security(login, &attempt));
    attempt.binding = binding;
    let url = login.authorization_url(&attempt, &visit.gateway.login_attempts.seal(&attempt)).await;
    let url = url.map_err(|rejection| failure(login, &attempt, rejection, None))?;
    login.counter("started").increment(1);
    let mut response = if shows_page {
        pages::leaving(url.as_str(), &attempt.return_to)
    } else {
        pages::redirect(url.as_str(), StatusCode::FOUND)
    };
    response.headers_mut().append(SET_COOKIE, cookie);
    Ok(response)
}

/// A user can change these parameters, and gains nothing by it: routes check the session's own claims.
fn step_up(visit: &Visit<'_>, query: &Form) -> Result<StepUp, Refusal> {
    let values = query.get("acr_values").unwrap_or_default();
    if values.len() > MAX_ACR_VALUES || !values.split_ascii_whitespace().all(Signing::is_scope) {
        return Err(visit.bad_address("expected a few plain words in acr_values"));
    }
    let max_age = query
        .get("max_age")
        .map(str::parse)
        .transpose()
        .map_err(|_| visit.bad_address("expected whole seconds in max_age"))?;
    Ok(StepUp { acr: values.split_ascii_whitespace().map(str::to_owned).collect(), max_age })
}
