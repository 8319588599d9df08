//! The cookies that a browser holds while it logs in. Their number and size are bounded.

use cookie::time::Duration;
use cookie::{Cookie, SameSite};
use http::HeaderValue;

use super::attempt::LIFETIME;
use crate::crypto::{self, Secret};

const PREFIX: &str = "reftoken-login-";
/// The `__Host-` prefix keeps a sibling subdomain from setting a binding cookie whose value it knows.
const SECURE_PREFIX: &str = "__Host-reftoken-login-";
/// How many names a binding cookie can have. Tabs that start a login together have no cookie yet, and each
/// sets one. With several names they seldom overwrite each other's.
const NAMES: u8 = 16;
const BINDING_LENGTH: usize = 22;
/// This cookie is set for a moment after each login. A browser that sends it but has no session has dropped
/// the session's cookie.
const LANDED: &str = "reftoken-login-landed";
const LANDED_FOR: Duration = Duration::seconds(3);

/// The login cookies of one request, by name and value.
#[derive(Clone, Default)]
pub struct LoginCookies(Vec<(String, String)>);

/// The attributes of the login cookies. They follow the session's cookie, so that a browser keeps
/// both or neither.
#[derive(Clone, Copy)]
pub struct Security {
    pub is_https: bool,
    pub is_session_secure: bool,
}

impl LoginCookies {
    pub fn is_one(name: &[u8]) -> bool {
        name.starts_with(PREFIX.as_bytes()) || name.starts_with(SECURE_PREFIX.as_bytes())
    }

    pub fn add(&mut self, name: &[u8], value: &[u8]) {
        let is_plain = |text: &[u8]| {
            text.len() <= 64 && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte))
        };
        if self.0.len() <= 2 * usize::from(NAMES) && is_plain(name) && is_plain(value) {
            self.0.push((String::from_utf8_lossy(name).into(), String::from_utf8_lossy(value).into()));
        }
    }

    /// The value that binds a new attempt to this browser, and the `Set-Cookie` that keeps it there.
    pub fn bind(&self, security: Security) -> (String, HeaderValue) {
        let (name, value) = self.bindings(security).next().cloned().unwrap_or_else(|| {
            (
                format!("{}{:x}", security.prefix(), fastrand::u8(..NAMES)),
                crypto::encode(crypto::random::<16>()),
            )
        });
        let header = security.set(&name, &value, Duration::milliseconds(LIFETIME as i64));
        (value, header)
    }

    pub fn has_binding(&self, binding: &str, security: Security) -> bool {
        let binding = Secret::new(binding);
        self.bindings(security).any(|(_, value)| binding.matches(value.as_bytes()))
    }

    /// How many logins in a row have just succeeded in this browser.
    pub fn landings(&self) -> u8 {
        self.0.iter().find(|(name, _)| name == LANDED).and_then(|(_, count)| count.parse().ok()).unwrap_or(0)
    }

    /// The `Set-Cookie` that clears the count of recent logins. After a logout, a browser that comes back
    /// with no session has not dropped its cookie.
    pub fn forget_landings(&self) -> Option<HeaderValue> {
        (self.landings() > 0)
            .then(|| HeaderValue::try_from(format!("{LANDED}=; Path=/; Max-Age=0")).expect("it is ASCII"))
    }

    fn bindings(&self, security: Security) -> impl Iterator<Item = &(String, String)> {
        self.0
            .iter()
            .filter(move |(name, value)| name.starts_with(security.prefix()) && value.len() == BINDING_LENGTH)
    }
}

impl Security {
    pub fn landed(self, count: u8) -> HeaderValue {
        self.set(LANDED, &count.to_string(), LANDED_FOR)
    }

    fn prefix(self) -> &'static str {
        if self.is_https { SECURE_PREFIX } else { PREFIX }
    }

    /// Lax, because the browser comes back by a navigation from the provider's site.
    fn set(self, name: &str, value: &str, lifetime: Duration) -> HeaderValue {
        let cookie = Cookie::build((name, value)).path("/").http_only(true).same_site(SameSite::Lax);
        let cookie = cookie.secure(self.is_https || self.is_session_secure).max_age(lifetime);
        HeaderValue::try_from(cookie.to_string()).expect("the name and the value are plain")
    }
}
