//! A refusal, with what its client needs to know to get in.

use http::HeaderValue;
use http::request::Parts;

use super::navigation;
use super::own_paths::{LOGIN, LOGOUT};
use super::receive::Received;
use super::resource::metadata_url;
use crate::config::{Route, StepUp};
use crate::rejection::{Advice, Reason, Rejection};

/// The longest path and query that a login returns to. It travels in `state`, which providers limit.
const MAX_RETURN_TO: usize = 2000;

pub struct Refusal {
    pub rejection: Rejection,
    /// Where a browser is sent in place of the refusal.
    pub redirect: Option<HeaderValue>,
    pub advice: Box<Advice>,
    /// Set on a route with `allow_preflight`, whose refusals a script of any origin may read.
    pub allows_any_origin: bool,
}

/// The origins of `public_url`.
pub struct PublicUrls(pub Vec<String>);

impl Refusal {
    pub(super) fn on_route(rejection: Rejection, route: &Route, head: &Parts, origin: &str) -> Self {
        let reason = rejection.reason;
        let mut refusal = Self::from(rejection);
        refusal.allows_any_origin = route.allow_preflight;
        refusal.redirect = navigation::redirect(route, head, reason);
        if reason == Reason::InsufficientUserAuthentication {
            // RFC 9470, 3.
            refusal.advice.challenge.extend(step_up_parameters(&route.step_up));
        }
        let names_scopes = reason == Reason::InsufficientScope || route.resource.is_some();
        if names_scopes && !route.scopes.is_empty() {
            refusal.advice.challenge.push(("scope", route.scopes.join(" ")));
        }
        refusal
            .advice
            .challenge
            .extend(route.resource.as_deref().map(|url| ("resource_metadata", metadata_url(url))));
        if reason.is_unauthenticated() && !route.login.is_empty() {
            let url = |return_to| login_url(origin, &route.login, &route.step_up, return_to);
            refusal.advice.login_url = Some(url(None));
            if navigation::is_top_level(&head.headers) {
                let target = head.uri.path_and_query().map(|target| return_target(target.as_str()));
                refusal.redirect = url(target).try_into().ok();
            }
        }
        refusal
    }
}

impl From<Rejection> for Refusal {
    fn from(rejection: Rejection) -> Self {
        Self { rejection, redirect: None, advice: Box::default(), allows_any_origin: false }
    }
}

impl PublicUrls {
    /// The origin that the request was sent to, or else the first one. A client's `Host` can only choose
    /// among the configured origins.
    pub fn of(&self, head: &Parts, received: &Received) -> &str {
        let host = received.public_host(&head.headers);
        let is_for_host = |origin: &&String| {
            let (scheme, authority) = origin.split_once("://").unwrap_or_default();
            let default_port = if scheme == "https" { ":443" } else { ":80" };
            authority.eq_ignore_ascii_case(host.strip_suffix(default_port).unwrap_or(host))
        };
        self.0.iter().find(is_for_host).or(self.0.first()).map_or("", String::as_str)
    }
}

/// The URL that starts a login at one of `issuers`.
pub fn login_url(origin: &str, issuers: &[String], step_up: &StepUp, return_to: Option<&str>) -> String {
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.extend_pairs(issuers.iter().map(|issuer| ("issuer", issuer)));
    query
        .extend_pairs(step_up_parameters(step_up))
        .extend_pairs(return_to.map(|target| ("return_to", target)));
    let query = query.finish();
    format!("{origin}{LOGIN}{}{query}", if query.is_empty() { "" } else { "?" })
}

/// The path that logs a browser out. `issuer` names its provider, in case it has no session that would.
pub fn logout_path(issuer: Option<&str>) -> String {
    let query =
        |issuer| form_urlencoded::Serializer::new(String::new()).append_pair("issuer", issuer).finish();
    issuer.map_or_else(|| LOGOUT.into(), |issuer| format!("{LOGOUT}?{}", query(issuer)))
}

/// `target` if a browser that is sent there stays on this origin and out of the login's own endpoints, and else `/`.
pub fn return_target(target: &str) -> &str {
    let is_plain =
        target.len() <= MAX_RETURN_TO && !target.contains(|character: char| character.is_control());
    let is_ours = target.starts_with("/.reftoken/") && !target.starts_with("/.reftoken/me");
    if is_plain && target.starts_with('/') && navigation::is_local(target) && !is_ours { target } else { "/" }
}

fn step_up_parameters(step_up: &StepUp) -> impl Iterator<Item = (&'static str, String)> {
    let acr = (!step_up.acr.is_empty()).then(|| ("acr_values", step_up.acr.join(" ")));
    acr.into_iter().chain(step_up.max_age.map(|age| ("max_age", age.to_string())))
}
