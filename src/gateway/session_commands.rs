//! The control headers in the app's response, with which it logs users in and out.

use std::sync::Arc;
use std::time::Duration;

use http::header::{CACHE_CONTROL, EXPIRES, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::build::Gateway;
use super::logout::{Logout, says_all};
use crate::config::SessionRule;
use crate::config::file::parse_duration;
use crate::decision::token_header::{sensitive, token_value};
use crate::decision::{Received, Route};
use crate::proxy::hop;
use crate::rejection::{Reason, Rejection};
use crate::session::Sessions;
use crate::telemetry::Report;
use crate::text;

/// What the app asked of one session rule.
struct SessionCommands<'a> {
    sessions: &'a Sessions,
    /// The real token of a new session whose reference goes in a header.
    in_header: Option<HeaderValue>,
    /// The real token of a new session whose reference goes in a cookie.
    in_cookie: Option<HeaderValue>,
    ttl: Option<HeaderValue>,
    subject: Option<String>,
    logout: bool,
}

/// Takes the control and hop-by-hop headers off, then logs out, then logs in.
/// After an error the whole response must be dropped.
pub async fn carry_out(
    gateway: &Arc<Gateway>,
    headers: &mut HeaderMap,
    route: &Route,
    received: &Received,
    report: &mut Report,
) -> Result<(), Rejection> {
    let reserved = gateway.decider.reserved_headers();
    if !headers.keys().any(|name| reserved.is_in_response(name)) {
        hop::strip(headers);
        return Ok(());
    }
    report.resume();
    // Boxed so that other responses do not carry this state.
    Box::pin(log_out_and_in(gateway, headers, route, received, report)).await?;
    report.pause();
    Ok(())
}

async fn log_out_and_in(
    gateway: &Arc<Gateway>,
    headers: &mut HeaderMap,
    route: &Route,
    received: &Received,
    report: &mut Report,
) -> Result<(), Rejection> {
    let (reserved, rules) = (gateway.decider.reserved_headers(), gateway.decider.sources.sessions());
    let all_commands: Vec<_> = rules.map(|source| SessionCommands::read(&source.sessions, headers)).collect();
    let logout = Logout::asked_in(headers, gateway, route);
    gateway.hints.unread_headers(headers, |name| reserved.is_in_response(name), &gateway.config.sessions);
    reserved.strip_response(headers);
    hop::strip(headers);
    let mut changes_sessions = logout.is_some();
    for token in all_commands.iter().flat_map(SessionCommands::real_tokens) {
        report.hide(token.as_bytes());
        changes_sessions = true;
    }

    if let Some(logout) = logout {
        logout.carry_out(gateway, &received.credentials).await?;
        if let Some(cookie) = received.credentials.login_cookies.forget_landings() {
            headers.append(SET_COOKIE, cookie);
        }
    }
    for commands in &all_commands {
        commands.log_in(gateway, headers, report).await?;
        let rule = &commands.sessions.rule;
        if commands.in_cookie.is_some() {
            let is_secure = rule.cookie.as_ref().is_some_and(|cookie| cookie.place.secure() == Some(true));
            if is_secure && !received.is_https {
                gateway.hints.secure_cookie_over_http(rule);
            }
        } else if commands.logout
            && let Some(expired) = commands.sessions.set_cookie("", Duration::ZERO)
        {
            headers.append(SET_COOKIE, expired);
        }
    }
    if changes_sessions {
        forbid_caching(headers);
    }
    Ok(())
}

impl<'a> SessionCommands<'a> {
    /// Of a repeated header, the last value that is not empty counts.
    fn read(sessions: &'a Sessions, headers: &HeaderMap) -> Self {
        let rule = &sessions.rule;
        let last = |name: &HeaderName| headers.get_all(name).iter().rfind(|value| !value.is_empty()).cloned();
        Self {
            sessions,
            in_header: rule.header.as_ref().and_then(|header| last(&header.set_by)),
            in_cookie: rule.cookie.as_ref().and_then(|cookie| last(&cookie.set_by)),
            ttl: headers.get_all(&rule.ttl_header).iter().next_back().cloned(),
            subject: last(&rule.subject_header).map(|value| text::of_header(value.as_bytes()).into_owned()),
            logout: headers.contains_key(&rule.logout_header)
                && !(rule.keep_on_logout && says_all(headers, &rule.logout_header)),
        }
    }

    async fn log_in(
        &self,
        gateway: &Gateway,
        headers: &mut HeaderMap,
        report: &mut Report,
    ) -> Result<(), Rejection> {
        let (sessions, limit) = (self.sessions, gateway.config.limits.token_size.0);
        let sizes = self.real_tokens().map(HeaderValue::len).chain(self.subject.as_ref().map(String::len));
        if let Some(size) = sizes.max().filter(|size| *size > limit) {
            return Err(Reason::TokenTooLarge
                .because(format!("the app set {size} bytes; limits.token_size is {limit}")));
        }
        let ttl = self.lifetime(&sessions.rule);
        let mut mint = async |token: &HeaderValue| {
            let record = Sessions::record_for(token.as_bytes(), self.subject.clone(), ttl);
            if record.subject.is_none() {
                gateway.hints.session_without_subject(&sessions.rule);
            }
            let minted = sessions.create(record).await;
            minted.inspect(|reference| report.hide(reference.as_bytes()))
        };
        if let Some((token, header)) = self.in_header.as_ref().zip(sessions.rule.header.as_ref()) {
            headers.insert(&header.place, token_value(&header.place, mint(token).await?.into())?);
        }
        if let Some(token) = &self.in_cookie
            && let Some(cookie) = sessions.set_cookie(&mint(token).await?, ttl)
        {
            headers.append(SET_COOKIE, sensitive(cookie));
        }
        Ok(())
    }

    fn real_tokens(&self) -> impl Iterator<Item = &HeaderValue> {
        self.in_header.iter().chain(&self.in_cookie)
    }

    fn lifetime(&self, rule: &SessionRule) -> Duration {
        let Some(asked) = self.ttl.as_ref().filter(|_| self.real_tokens().next().is_some()) else {
            return rule.ttl;
        };
        // Apps that subtract two times send a fraction.
        let seconds = |text: &str| Duration::try_from_secs_f64(text.parse().ok()?).ok();
        let ttl = asked
            .to_str()
            .ok()
            .and_then(|text| seconds(text).or_else(|| parse_duration(text)))
            .filter(|ttl| ttl.as_millis() > 0);
        ttl.map(|ttl| ttl.min(rule.max_ttl)).unwrap_or_else(|| {
            tracing::warn!(
                rule = rule.name,
                header = rule.ttl_header.as_str(),
                "the app's lifetime is zero or unreadable, so the default applies"
            );
            rule.ttl
        })
    }
}

/// CDNs have headers of their own that outrank `Cache-Control`.
fn forbid_caching(headers: &mut HeaderMap) {
    crate::names::remove_where(headers, |name| {
        name == EXPIRES
            || name == "surrogate-control"
            || name == "x-accel-expires"
            || name.as_str().ends_with("-cache-control")
    });
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
}
