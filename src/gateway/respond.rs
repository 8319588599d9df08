//! The app's response: its orders are taken off and carried out, and the rest is relayed.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, EXPIRES, SET_COOKIE};
use http::response::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Version};
use hyper::upgrade::OnUpgrade;

use super::Gateway;
use super::arrival::Arrival;
use super::body::Content;
use super::forward::{sensitive, token_value};
use super::logout::Logout;
use super::report::Report;
use crate::config::file::parse_duration;
use crate::config::{Route, SessionRule};
use crate::jwt::Claims;
use crate::proxy::{Inbound, hop, websocket};
use crate::rejection::{Reason, Rejection};
use crate::session::Sessions;
use crate::text;

/// What the app asked of one rule.
struct Orders {
    in_header: Option<HeaderValue>,
    in_cookie: Option<HeaderValue>,
    ttl: Option<HeaderValue>,
    subject: Option<String>,
    logout: bool,
}

/// Both ends of a WebSocket, if the app switched to the one that the client asked for.
pub fn agreed_upgrade(
    head: &mut Parts,
    client: Option<OnUpgrade>,
) -> Result<Option<[OnUpgrade; 2]>, Rejection> {
    if head.status != StatusCode::SWITCHING_PROTOCOLS {
        return Ok(None);
    }
    let ends = client.zip(head.extensions.remove()).filter(|_| websocket::is_accepted(&head.headers));
    ends.map(|ends| Some(ends.into())).ok_or_else(|| {
        Reason::UpstreamUnavailable.because("the app switched to a protocol that was not asked for")
    })
}

impl Gateway {
    /// Takes the control headers off, then logs out, then mints. On an error the whole response is dropped.
    pub(super) async fn obey(
        self: &Arc<Self>,
        headers: &mut HeaderMap,
        route: &Route,
        arrival: &Arrival,
        report: &mut Report,
    ) -> Result<(), Rejection> {
        if !headers.keys().any(|name| self.owned.is_in_response(name)) {
            hop::strip(headers);
            return Ok(());
        }
        report.resume();
        let orders: Vec<_> =
            self.sessions.iter().map(|sessions| Orders::read(&sessions.rule, headers)).collect();
        let logout = Logout::asked_in(headers, self, route);
        self.hints.unread_headers(headers, |name| self.owned.is_in_response(name), &self.config.sessions);
        self.owned.strip_response(headers);
        hop::strip(headers);
        orders.iter().flat_map(Orders::real_tokens).for_each(|token| report.hide(token.as_bytes()));
        // Boxed so that other responses do not carry this state.
        Box::pin(async {
            let is_logout = logout.is_some();
            if let Some(logout) = logout {
                logout.carry_out(self, &arrival.presented).await?;
            }
            for (sessions, orders) in self.sessions.iter().zip(&orders) {
                self.log_in(sessions, orders, headers, report).await?;
                let is_secure =
                    sessions.rule.cookie.as_ref().is_some_and(|cookie| cookie.place.secure() == Some(true));
                if orders.in_cookie.is_some() && is_secure && !arrival.is_https {
                    self.hints.secure_cookie_over_http(&sessions.rule);
                }
                if orders.logout
                    && orders.in_cookie.is_none()
                    && let Some(expired) = sessions.set_cookie("", Duration::ZERO)
                {
                    headers.append(SET_COOKIE, expired);
                }
            }
            if is_logout || orders.iter().any(|orders| orders.real_tokens().next().is_some()) {
                forbid_caching(headers);
            }
            report.pause();
            Ok(())
        })
        .await
    }

    /// `lifeline` gives a future that completes when the caller's credential has ended.
    pub(super) fn relay(
        &self,
        mut head: Parts,
        body: Inbound,
        upgrade: Option<[OnUpgrade; 2]>,
        lifeline: impl FnOnce() -> Option<BoxFuture<'static, ()>>,
    ) -> Response<Content> {
        head.version = Version::HTTP_11;
        self.owned.translate_vary(&mut head.headers);
        if let Some([client, app]) = upgrade {
            websocket::announce(&mut head.headers);
            tokio::spawn(websocket::tunnel(
                client,
                app,
                lifeline().unwrap_or_else(|| Box::pin(std::future::pending())),
            ));
            return Response::from_parts(head, Content::Own(bytes::Bytes::new()));
        }
        let content_type =
            head.headers.get(CONTENT_TYPE).and_then(|value| value.as_bytes().first_chunk::<17>());
        let cut = if content_type.is_some_and(|start| start.eq_ignore_ascii_case(b"text/event-stream")) {
            lifeline()
        } else {
            None
        };
        Response::from_parts(head, Content::App { body, owned: self.owned.clone(), cut })
    }

    async fn log_in(
        &self,
        sessions: &Sessions,
        orders: &Orders,
        headers: &mut HeaderMap,
        report: &mut Report,
    ) -> Result<(), Rejection> {
        let limit = self.config.limits.token_size.0;
        let sizes =
            orders.real_tokens().map(HeaderValue::len).chain(orders.subject.as_ref().map(String::len));
        if let Some(size) = sizes.max().filter(|size| *size > limit) {
            return Err(Reason::TokenTooLarge
                .because(format!("the app set {size} bytes; limits.token_size is {limit}")));
        }
        let ttl = orders.lifetime(&sessions.rule);
        let mut mint = async |token: &HeaderValue| {
            let claims = Claims::of_real_token(token.as_bytes());
            let subject = orders.subject.clone().or_else(|| claims.subject());
            if subject.is_none() {
                self.hints.session_without_subject(&sessions.rule);
            }
            let client_id = claims.get("client_id").and_then(|value| value.as_str());
            let minted = sessions.mint(token.as_bytes(), subject.as_deref(), client_id, ttl).await;
            minted.inspect(|reference| report.hide(reference.as_bytes()))
        };
        if let Some((token, carrier)) = orders.in_header.as_ref().zip(sessions.rule.header.as_ref()) {
            headers.insert(&carrier.place, token_value(&carrier.place, mint(token).await?.into())?);
        }
        if let Some(token) = &orders.in_cookie
            && let Some(cookie) = sessions.set_cookie(&mint(token).await?, ttl)
        {
            headers.append(SET_COOKIE, sensitive(cookie));
        }
        Ok(())
    }
}

impl Orders {
    /// Of a repeated header, the last value that is not empty counts.
    fn read(rule: &SessionRule, headers: &HeaderMap) -> Self {
        let last = |name: &HeaderName| headers.get_all(name).iter().rfind(|value| !value.is_empty()).cloned();
        Self {
            in_header: rule.header.as_ref().and_then(|header| last(&header.set_by)),
            in_cookie: rule.cookie.as_ref().and_then(|cookie| last(&cookie.set_by)),
            ttl: headers.get_all(&rule.ttl_header).iter().next_back().cloned(),
            subject: last(&rule.subject_header).map(|value| text::of_header(value.as_bytes()).into_owned()),
            logout: headers.contains_key(&rule.logout_header),
        }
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
