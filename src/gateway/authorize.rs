//! Whether the caller may use the route.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::Gateway;
use super::identify::{Caller, Identity};
use crate::cache::{Cache, Cached, weight_of_token};
use crate::config::{Forward, Route};
use crate::jwt::Claims;
use crate::rejection::{Reason, Rejection};
use crate::store::Id;
use crate::trace::Trace;

/// A token's own claims, or a session's from the cache.
pub enum CallerClaims<'a> {
    Token(&'a Claims),
    Session(Arc<SessionClaims>),
}

/// A session's real token never changes, so its id is key enough.
pub struct SessionClaims(Id, Claims);

impl SessionClaims {
    pub fn cache() -> Cache<Self> {
        Cache::new(10_000, Duration::from_secs(3600))
    }
}

impl Cached for SessionClaims {
    type Key = Id;

    fn key(&self) -> &Id {
        &self.0
    }

    fn weight(&self) -> usize {
        weight_of_token(self.1.object.size())
    }
}

impl Deref for CallerClaims<'_> {
    type Target = Claims;

    fn deref(&self) -> &Claims {
        match self {
            Self::Token(claims) => claims,
            Self::Session(cached) => &cached.1,
        }
    }
}

impl Gateway {
    /// `None` for nobody, and for a session whose claims nothing on this route reads.
    pub(super) fn claims<'a>(&self, route: &Route, caller: &'a Caller) -> Option<CallerClaims<'a>> {
        let session = match caller.identity.as_ref()? {
            Identity::Token { verified, .. } => return Some(CallerClaims::Token(&verified.claims)),
            Identity::Session(held) => &held.session,
        };
        let needed =
            !(route.scopes.is_empty() && route.claims.is_empty() && self.config.claim_headers.is_empty())
                || route.forward == Forward::Signed;
        let parse = || {
            let parsed = Arc::new(SessionClaims(session.id, Claims::of_real_token(&session.record.payload)));
            self.session_claims.insert(parsed.clone());
            parsed
        };
        needed.then(|| CallerClaims::Session(self.session_claims.get(&session.id).unwrap_or_else(parse)))
    }
}

/// Only an allowed preflight reaches a route with requirements and has no claims.
pub fn check(route: &Route, claims: Option<&Claims>, trace: &mut Trace) -> Result<(), Rejection> {
    let Some(claims) = claims else { return Ok(()) };
    // A real token's values stay out of the log.
    let shown = trace.is_on();
    let received =
        |value: &dyn Fn() -> String| if shown { format!(", received {}", value()) } else { String::new() };
    if !route.scopes.is_empty() {
        let has_all = route.scopes.iter().all(|wanted| claims.scopes().any(|scope| scope == wanted));
        trace.check("scopes", has_all, Reason::InsufficientScope, || {
            format!(
                "expected all of {:?}{}",
                route.scopes,
                received(&|| format!("{:?}", claims.scopes().collect::<Vec<_>>()))
            )
        })?;
    }
    for (name, allowed) in &route.claims {
        let matches = claims.values(name).any(|value| allowed.iter().any(|other| equal(value, other)));
        trace.check("claim", matches, Reason::ClaimMismatch, || {
            format!(
                "expected one of {} in {name}{}",
                Value::from(allowed.clone()),
                received(&|| claims.get(name).unwrap_or_default().to_string())
            )
        })?;
    }
    Ok(())
}

/// JSON has one kind of number: 2 and 2.0 are the same. Large whole numbers are compared exactly.
fn equal(a: &Value, b: &Value) -> bool {
    a == b
        || (a.is_f64() != b.is_f64()
            && a.as_f64().is_some_and(|number| number.abs() < 9e15 && Some(number) == b.as_f64()))
}
