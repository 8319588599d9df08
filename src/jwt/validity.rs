//! When, and by whom, a token may be used.

use super::Claims;
use crate::checklist::Checklist;
use crate::clock::{Millis, millis, timestamp};
use crate::config::TokenRules;
use crate::rejection::{Reason, Rejection};

pub struct Validity {
    pub expires_at: Millis,
    not_before: Option<Millis>,
    issued_at: Option<Millis>,
}

impl Validity {
    /// A time is any JSON number. Anything else is an error, never taken for an absent claim.
    pub fn read(claims: &Claims) -> Result<Self, String> {
        claims.get("exp").ok_or("exp is missing")?;
        Self::read_open_ended(claims)
    }

    /// For an introspection answer, which need not have an `exp`.
    pub fn read_open_ended(claims: &Claims) -> Result<Self, String> {
        let time = |name: &str| {
            let seconds =
                claims.get(name).map(|value| value.as_f64().ok_or_else(|| format!("{name} is not a number")));
            seconds.transpose().map(|seconds| seconds.map(|seconds| (seconds * 1000.0) as Millis))
        };
        Ok(Self {
            expires_at: time("exp")?.unwrap_or(Millis::MAX),
            not_before: time("nbf")?,
            issued_at: time("iat")?,
        })
    }

    pub fn check(&self, rules: &TokenRules, now: Millis, checklist: &mut Checklist) -> Result<(), Rejection> {
        let earliest = now.saturating_sub(millis(rules.expiry_leeway));
        checklist.check("exp", self.expires_at > earliest, Reason::TokenExpired, || {
            compare("after", earliest, self.expires_at)
        })?;
        let latest = now + millis(rules.leeway);
        for (name, start) in [("nbf", self.not_before), ("iat", self.issued_at)] {
            if let Some(start) = start {
                checklist.check(name, start <= latest, Reason::TokenNotYetValid, || {
                    compare("up to", latest, start)
                })?;
            }
        }
        let Some(max_age) = rules.max_age else { return Ok(()) };
        let issued_at = self
            .issued_at
            .ok_or_else(|| checklist.refuse("max_age", Reason::TokenMalformed, "iat is missing"))?;
        let oldest = earliest.saturating_sub(millis(max_age));
        checklist
            .check("max_age", issued_at >= oldest, Reason::TokenTooOld, || compare("from", oldest, issued_at))
    }
}

pub fn check_audience(
    rules: &TokenRules,
    claims: &Claims,
    checklist: &mut Checklist,
) -> Result<(), Rejection> {
    if let Some(audiences) = &rules.audiences {
        let received = claims.get(&rules.audience_claim);
        let matches = claims
            .values(&rules.audience_claim)
            .any(|value| audiences.iter().any(|audience| value == audience));
        checklist.check("audience", matches, Reason::AudienceMismatch, || {
            format!(
                "expected one of {audiences:?} in {}, received {}",
                rules.audience_claim,
                received.unwrap_or_default()
            )
        })?;
    }
    Ok(())
}

fn compare(relation: &str, bound: Millis, received: Millis) -> String {
    format!("expected a time {relation} {}, received {}", timestamp(bound), timestamp(received))
}
