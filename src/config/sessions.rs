//! The `sessions` section.

use std::time::Duration;

use cookie::Cookie;
use http::HeaderName;

use super::Checker;
use super::file::{self, SameSite};
use super::headers::{NamesInUse, Purpose};

/// The default names, which also act on the gateway's own tokens.
pub const LOGOUT_HEADER: HeaderName = HeaderName::from_static("reftoken-logout");
pub const SUBJECT_HEADER: HeaderName = HeaderName::from_static("reftoken-subject");

#[derive(Clone)]
pub struct SessionRule {
    pub name: String,
    pub real_header: HeaderName,
    pub header: Option<ReferencePlace<HeaderName>>,
    /// The cookie with its attributes and no value.
    pub cookie: Option<ReferencePlace<Cookie<'static>>>,
    pub ttl: Duration,
    pub max_ttl: Duration,
    pub idle_timeout: Option<Duration>,
    pub token_length: usize,
    pub ttl_header: HeaderName,
    pub logout_header: HeaderName,
    pub subject_header: HeaderName,
    /// How this rule's API keys start, including the underscore.
    pub prefix: Option<String>,
    pub keep_on_logout: bool,
    pub max_per_subject: Option<usize>,
}

/// Where the client holds a reference, and the header with which the app asks for one.
#[derive(Clone)]
pub struct ReferencePlace<T> {
    pub place: T,
    pub set_by: HeaderName,
}

impl SessionRule {
    pub const MIN_TOKEN_LENGTH: usize = 20;
    pub const MAX_TOKEN_LENGTH: usize = 256;

    /// The characters in one of this rule's references. One with a prefix has more.
    pub fn reference_length(&self) -> usize {
        (self.token_length * 4).div_ceil(3)
    }

    /// The response headers with which the app logs users in and out.
    pub fn control_headers(&self) -> impl Iterator<Item = &HeaderName> {
        let logins = [
            self.header.as_ref().map(|header| &header.set_by),
            self.cookie.as_ref().map(|cookie| &cookie.set_by),
        ];
        logins.into_iter().flatten().chain([&self.ttl_header, &self.logout_header, &self.subject_header])
    }
}

impl Checker {
    pub(super) fn session_rule(
        &mut self,
        name: &str,
        rule: &file::SessionRule,
        in_use: &mut NamesInUse,
    ) -> Option<SessionRule> {
        let path = format!("sessions.{name}");
        let at = |key: &str| format!("{path}.{key}");
        self.name(&path, name);
        self.ensure(
            name != super::OWN_ISSUER,
            &path,
            "`self` names the gateway's own tokens; choose another name",
        );
        let carried = rule.header.0.is_some() || rule.cookie.0.is_some();
        self.ensure(carried, &path, "has both `header` and `cookie` off; turn one on, or remove the rule");
        self.within(
            &at("token_length"),
            rule.token_length,
            SessionRule::MIN_TOKEN_LENGTH,
            SessionRule::MAX_TOKEN_LENGTH,
        );
        let max_ttl = self.lifetime(&at("max_ttl"), rule.max_ttl);
        let ttl = rule
            .ttl
            .map_or(file::SessionRule::DEFAULT_TTL.0.min(max_ttl), |ttl| self.lifetime(&at("ttl"), ttl));
        self.ensure(ttl <= max_ttl, &at("ttl"), "is longer than max_ttl; lower it, or raise max_ttl");

        self.within(&at("max_per_subject"), rule.max_per_subject.unwrap_or(1), 1, 1_000_000);
        let prefix =
            rule.prefix.as_deref().and_then(|prefix| self.problems.take(&at("prefix"), key_prefix(prefix)));
        let purpose = if rule.prefix.is_some() { Purpose::PrefixedReference } else { Purpose::Reference };

        let real_header = self.header(&at("real_header"), &rule.real_header, Purpose::RealToken, in_use);
        let header = rule.header.0.as_ref().and_then(|header| {
            let place = self.header(&at("header.name"), &header.name, purpose, in_use);
            let set_by = self.header(&at("header.set_by"), &header.set_by, Purpose::Login, in_use);
            Some(ReferencePlace { place: place?, set_by: set_by? })
        });
        let cookie = rule.cookie.0.as_ref().and_then(|cookie| {
            self.cookie_name(&at("cookie.name"), &cookie.name, Purpose::Reference, in_use);
            let place = self.cookie(&at("cookie"), cookie);
            Some(ReferencePlace {
                place,
                set_by: self.header(&at("cookie.set_by"), &cookie.set_by, Purpose::Login, in_use)?,
            })
        });
        let ttl_header = self.header(&at("ttl_header"), &rule.ttl_header, Purpose::Lifetime, in_use);
        let logout_header = self.header(&at("logout_header"), &rule.logout_header, Purpose::Logout, in_use);
        let subject_header =
            self.header(&at("subject_header"), &rule.subject_header, Purpose::Subject, in_use);
        Some(SessionRule {
            name: name.to_owned(),
            real_header: real_header?,
            header,
            cookie,
            ttl,
            max_ttl,
            idle_timeout: Some(rule.idle_timeout.0).filter(|timeout| !timeout.is_zero()),
            token_length: rule.token_length,
            ttl_header: ttl_header?,
            logout_header: logout_header?,
            subject_header: subject_header?,
            prefix,
            keep_on_logout: rule.keep_on_logout,
            max_per_subject: rule.max_per_subject,
        })
    }

    /// Builds the rule's cookie. Refuses attributes for which browsers would silently drop it.
    fn cookie(&mut self, path: &str, cookie: &file::SessionCookie) -> Cookie<'static> {
        let at = |key: &str| format!("{path}.{key}");
        let plain =
            |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic() && byte != b';');
        self.ensure(
            cookie.path.starts_with('/') && plain(&cookie.path),
            &at("path"),
            "is not a cookie path; write it like /app",
        );
        let domain_valid =
            cookie.domain.as_deref().is_none_or(|domain| plain(domain) && !domain.contains([':', '/', '*']));
        self.ensure(domain_valid, &at("domain"), "is not a domain; write it like example.com");
        let name = cookie.name.to_ascii_lowercase();
        let needs_secure = cookie.same_site == SameSite::None
            || name.starts_with("__secure-")
            || name.starts_with("__host-");
        self.ensure(
            cookie.secure || !needs_secure,
            &at("secure"),
            "must be true with `same_site: none` or a `__Secure-` or `__Host-` name",
        );
        self.ensure(cookie.secure || !cookie.partitioned, &at("secure"), "must be true with `partitioned`");
        let host_only = cookie.path == "/" && cookie.domain.is_none();
        self.ensure(
            host_only || !name.starts_with("__host-"),
            &at("name"),
            "a `__Host-` cookie needs `path: /` and no domain; change one or the other",
        );

        let same_site = match cookie.same_site {
            SameSite::Strict => cookie::SameSite::Strict,
            SameSite::Lax => cookie::SameSite::Lax,
            SameSite::None => cookie::SameSite::None,
        };
        let builder = Cookie::build(cookie.name.clone()).path(cookie.path.clone());
        let mut built =
            builder.secure(cookie.secure).http_only(cookie.http_only).same_site(same_site).build();
        built.set_partitioned(cookie.partitioned.then_some(true));
        if let Some(domain) = &cookie.domain {
            built.set_domain(domain.clone());
        }
        built
    }
}

fn key_prefix(prefix: &str) -> Result<String, &'static str> {
    let is_plain = prefix.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        && (1..=32).contains(&prefix.len());
    match prefix {
        "rtr" | "rtl" => Err("is that of the gateway's own tokens; choose another"),
        _ if !is_plain || prefix.ends_with('_') => {
            Err("is not usable; give up to 32 letters, digits and inner underscores, like shop or shop_live")
        }
        _ => Ok(format!("{prefix}_")),
    }
}
