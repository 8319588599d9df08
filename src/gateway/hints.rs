//! Warnings about an app's mistakes that would otherwise make logins fail in silence.

use std::collections::HashSet;

use http::{HeaderMap, HeaderName};
use parking_lot::Mutex;

use crate::config::{LOGOUT_HEADER, SUBJECT_HEADER, SessionRule};
use crate::text::suggest;

/// Bounds the set of hints already given, because an app could send any number of misspelt headers.
const MAX_REMEMBERED: usize = 100;

/// Each hint is given once for each configuration.
#[derive(Default)]
pub struct Hints(Mutex<HashSet<String>>);

impl Hints {
    /// Warns of each reserved response header that no session rule reads, since it is removed with no effect.
    pub fn unread_headers(
        &self,
        headers: &HeaderMap,
        is_ours: impl Fn(&HeaderName) -> bool,
        rules: &[SessionRule],
    ) {
        let known = || rules.iter().flat_map(SessionRule::control_headers);
        let is_read = |name: &HeaderName| known().any(|other| other == name);
        let is_echo = |name: &HeaderName| rules.iter().any(|rule| rule.real_header == name);
        // The default logout and subject headers also act on the gateway's own tokens, which need no rule.
        let needs_no_rule =
            |name: &HeaderName| rules.is_empty() && [LOGOUT_HEADER, SUBJECT_HEADER].contains(name);
        for name in headers
            .keys()
            .filter(|name| is_ours(name) && !is_read(name) && !is_echo(name) && !needs_no_rule(name))
        {
            if self.is_new(name.as_str()) {
                let candidates: Vec<_> = known().map(HeaderName::as_str).collect();
                let fix = if rules.is_empty() {
                    "add a rule under `sessions`".into()
                } else {
                    suggest(name.as_str(), &candidates)
                };
                tracing::warn!(
                    header = name.as_str(),
                    "the app set a header that no session rule reads; {fix}"
                );
            }
        }
    }

    pub fn secure_cookie_over_http(&self, rule: &SessionRule) {
        if self.is_new(&format!("secure {}", rule.name)) {
            tracing::warn!(
                rule = rule.name,
                "a Secure cookie was set over plain HTTP, and browsers drop it unless the host is localhost; \
                 add `tls`, or list the proxy that ends TLS in `trusted_proxies`, or set `cookie.secure: false`"
            );
        }
    }

    pub fn session_without_subject(&self, rule: &SessionRule) {
        if self.is_new(&format!("subject {}", rule.name)) {
            tracing::warn!(
                rule = rule.name,
                "a session has no subject, so `Reftoken-Logout: all` and revocation cannot find it; \
                 put `sub` in the real token, or set Reftoken-Subject at login"
            );
        }
    }

    fn is_new(&self, topic: &str) -> bool {
        let mut given = self.0.lock();
        given.len() < MAX_REMEMBERED && !given.contains(topic) && given.insert(topic.to_owned())
    }
}
