//! The app's response: its orders are taken off and carried out, and the rest is relayed.

use std::time::Duration;

use futures_util::future::BoxFuture;
use http::header::{CACHE_CONTROL, CONTENT_TYPE, EXPIRES, SET_COOKIE};
use http::response::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Version};
use hyper::upgrade::OnUpgrade;
use indexmap::IndexSet;

use super::Gateway;
use super::body::Content;
use super::credentials::Presented;
use super::forward::{sensitive, token_value};
use super::identify::{Caller, Identity};
use super::report::Report;
use crate::clock;
use crate::config::SessionRule;
use crate::config::file::parse_duration;
use crate::jwt::Claims;
use crate::proxy::{Inbound, hop, websocket};
use crate::rejection::{Reason, Rejection};
use crate::session::Sessions;
use crate::store::{self, CACHED, Owner};
use crate::text;

/// What the app asked of one rule.
struct Orders {
    in_header: Option<HeaderValue>,
    in_cookie: Option<HeaderValue>,
    ttl: Option<HeaderValue>,
    subject: Option<String>,
    logout: bool,
    everywhere: bool,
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
        &self,
        headers: &mut HeaderMap,
        presented: &Presented,
        caller: &Caller,
        report: &mut Report,
    ) -> Result<(), Rejection> {
        if !headers.keys().any(|name| self.owned.is_in_response(name)) {
            hop::strip(headers);
            return Ok(());
        }
        report.resume();
        let orders: Vec<_> =
            self.sessions.iter().map(|sessions| Orders::read(&sessions.rule, headers)).collect();
        self.owned.strip_response(headers);
        hop::strip(headers);
        orders.iter().flat_map(Orders::real_tokens).for_each(|token| report.hide(token.as_bytes()));
        // Boxed so that other responses do not carry this state.
        Box::pin(async {
            self.log_out(&orders, presented, caller).await?;
            for (sessions, orders) in self.sessions.iter().zip(&orders) {
                self.log_in(sessions, orders, headers, report).await?;
                if orders.logout
                    && orders.in_cookie.is_none()
                    && let Some(expired) = sessions.set_cookie("", Duration::ZERO)
                {
                    headers.append(SET_COOKIE, expired);
                }
            }
            if orders.iter().any(|orders| orders.logout || orders.real_tokens().next().is_some()) {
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

    /// Works from the references that were presented, so it holds on routes that never read them.
    async fn log_out(&self, orders: &[Orders], presented: &Presented, caller: &Caller) -> store::Result<()> {
        let (mut ids, mut subjects) = (Vec::new(), IndexSet::new());
        for (rule, (sessions, orders)) in
            self.sessions.iter().zip(orders).enumerate().filter(|(_, (_, orders))| orders.logout)
        {
            // By id, so that a record which does not open here is removed too.
            ids.extend(presented.references(rule).map(|credential| (rule, sessions.id(credential.token()))));
            if orders.everywhere {
                for credential in presented.references(rule) {
                    let session = sessions.find(credential.token(), CACHED, clock::now()).await?;
                    subjects.extend(
                        session.and_then(|session| session.record.subject.as_deref().map(str::to_owned)),
                    );
                }
                subjects.extend(orders.subject.clone().into_iter().chain(self.own_subject(caller)));
            }
        }
        // A task of its own, so that a client who hangs up cannot leave it half done. The subject
        // goes first: after a failure, the session that names it is still there for a second try.
        let (store, ended) = (self.store.clone(), ids.iter().map(|(_, id)| *id).collect::<Vec<_>>());
        let work = tokio::spawn(async move {
            for subject in &subjects {
                store.revoke_except(Owner::Subject(subject), &ended).await?;
            }
            store.remove(&ended).await
        });
        let removed = work.await.map_err(|panic| store::Error::Unavailable(panic.to_string()))??;
        for (rule, _) in ids.iter().filter(|(_, id)| removed.iter().any(|(gone, _)| gone == id)) {
            self.sessions[*rule].logged_out.increment(1);
        }
        Ok(())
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

    /// Another issuer's `sub` is not ours to act on: it could equal that of a different user here.
    fn own_subject(&self, caller: &Caller) -> Option<String> {
        let Some(Identity::Token { issuer, verified, .. }) = &caller.identity else { return None };
        self.signer_behind(*issuer).and_then(|_| verified.claims.subject())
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
            everywhere: headers
                .get_all(&rule.logout_header)
                .iter()
                .any(|value| value.as_bytes().eq_ignore_ascii_case(b"all")),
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
