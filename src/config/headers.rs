//! Header, cookie and claim names: each must be valid, and have one purpose.

use http::HeaderName;
use http::header::AUTHORIZATION;
use indexmap::IndexMap;

use super::Checker;
use crate::names;

/// What a configured header does.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    RealToken,
    Reference,
    /// A reference that its prefix tells apart from whatever else is in the header.
    PrefixedReference,
    Jwt,
    Claim,
    Login,
    Lifetime,
    Logout,
    Subject,
}

/// The names that are taken, with the key that took each.
#[derive(Default)]
pub struct NamesInUse {
    headers: Vec<(HeaderName, Purpose, String)>,
    cookies: Vec<(String, Purpose, String)>,
}

impl Purpose {
    fn can_share(self, other: Self, name: &HeaderName) -> bool {
        match (self, other) {
            (Self::PrefixedReference, with) | (with, Self::PrefixedReference) => {
                matches!(with, Self::PrefixedReference | Self::Reference | Self::Jwt | Self::RealToken)
            }
            // Several rules can follow one logout or fill one real header, and several issuers can read one header.
            _ if self == other => {
                matches!(self, Self::Lifetime | Self::Logout | Self::Subject | Self::Jwt | Self::RealToken)
            }
            // The client's value is removed before the app's is added, so a rule can swap in place.
            (Self::RealToken, Self::Reference) | (Self::Reference, Self::RealToken) => true,
            // A reference and a JWT are told apart only in `Authorization`.
            _ => name == AUTHORIZATION,
        }
    }
}

impl Checker {
    pub(super) fn header(
        &mut self,
        path: &str,
        text: &str,
        purpose: Purpose,
        in_use: &mut NamesInUse,
    ) -> Option<HeaderName> {
        let name = HeaderName::try_from(text)
            .map_err(|_| format!("`{text}` is not a header name; use letters, digits and `-`"));
        let name = self.problems.take(path, name)?;
        let of_http = [
            "host",
            "cookie",
            "set-cookie",
            "content-length",
            "content-type",
            "cache-control",
            "trailer",
            "expect",
            "origin",
            "reftoken-error",
        ];
        let reserved = names::is_hop_by_hop(name.as_str())
            || of_http.iter().any(|other| names::alike(text, other))
            || (names::alike(text, "authorization") && !matches!(purpose, Purpose::RealToken | Purpose::Reference | Purpose::PrefixedReference | Purpose::Jwt))
            // Apps made for oauth2-proxy expect claims in headers such as X-Forwarded-User.
            || ["forwarded", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "x-request-id"].iter().any(|other| names::alike(text, other));
        self.ensure(
            !reserved,
            path,
            format!("`{text}` already has a job in HTTP or in reftoken; choose another name"),
        );
        let clash = in_use.headers.iter().find(|(other, other_purpose, _)| {
            names::alike(text, other.as_str()) && !(name == other && purpose.can_share(*other_purpose, &name))
        });
        if let Some((_, _, owner)) = clash {
            self.problems.add(path, format!("`{text}` is already used by {owner}; give each its own name"));
        }
        in_use.headers.push((name.clone(), purpose, path.to_owned()));
        Some(name)
    }

    pub(super) fn cookie_name(&mut self, path: &str, name: &str, purpose: Purpose, in_use: &mut NamesInUse) {
        // Cookie names and header names are both HTTP tokens.
        self.ensure(
            HeaderName::try_from(name).is_ok(),
            path,
            format!("`{name}` is not a cookie name; use letters, digits, `-` and `_`"),
        );
        let clash = in_use.cookies.iter().find(|(other, other_purpose, _)| {
            other == name && (purpose, *other_purpose) != (Purpose::Jwt, Purpose::Jwt)
        });
        if let Some((_, _, owner)) = clash {
            self.problems
                .add(path, format!("the cookie `{name}` is already used by {owner}; give each its own name"));
        }
        in_use.cookies.push((name.to_owned(), purpose, path.to_owned()));
    }

    pub(super) fn claim(&mut self, path: &str, claim: &str) {
        let bad_escape =
            claim.starts_with('/') && claim.split('~').skip(1).any(|rest| !rest.starts_with(['0', '1']));
        self.ensure(!claim.is_empty(), path, "names no claim; give a claim's name or a JSON Pointer");
        self.ensure(
            !bad_escape,
            path,
            "is not a JSON Pointer; write `~` as `~0`, and `/` inside a name as `~1`",
        );
    }

    pub(super) fn claim_headers(
        &mut self,
        entries: &IndexMap<String, String>,
        in_use: &mut NamesInUse,
    ) -> Vec<(HeaderName, String)> {
        let headers = entries.iter().filter_map(|(name, claim)| {
            let path = format!("claim_headers.{name}");
            self.claim(&path, claim);
            Some((self.header(&path, name, Purpose::Claim, in_use)?, claim.clone()))
        });
        headers.collect()
    }
}
