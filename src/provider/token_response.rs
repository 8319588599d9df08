//! A token endpoint's answer, as providers really write it.

use crate::clock::{Millis, millis};
use crate::config::file::LONGEST;
use crate::jwt::Claims;

pub struct TokenResponse {
    /// Opaque to the gateway, whatever it looks like.
    pub access_token: String,
    pub expires_at: Option<Millis>,
    pub refresh_token: Option<String>,
    pub id_token: Option<String>,
    /// The granted scopes, separated by spaces. Absent if they are those that were asked for.
    pub scope: Option<String>,
}

impl TokenResponse {
    /// The lifetime counts from `asked_at`, so the gateway never takes the token to last longer than it does.
    pub(super) fn read(answer: &Claims, asked_at: Millis) -> Result<Self, &'static str> {
        let text = |name| answer.text(name).filter(|text| !text.is_empty()).map(str::to_owned);
        if text("token_type").is_some_and(|kind| kind.eq_ignore_ascii_case("dpop")) {
            return Err("a DPoP token, which the gateway cannot use");
        }
        let access_token = text("access_token").ok_or("no access_token")?;
        if !access_token.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            return Err("an access_token that is not printable ASCII");
        }
        let seconds = answer
            .get("expires_in")
            .and_then(|value| value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()));
        // A lifetime of 0 or -1 stands for no limit. Any other negative one has run out, and becomes 0 here.
        let lifetime = seconds
            .filter(|seconds| ![0.0, -1.0].contains(seconds))
            .map(|seconds| ((seconds * 1000.0) as Millis).min(millis(LONGEST)));
        // GitHub separates scopes with commas, and some providers send an array.
        let scopes: Vec<_> = answer.values("scope").filter_map(|scope| scope.as_str()).collect();
        Ok(Self {
            access_token,
            expires_at: lifetime.map(|lifetime| asked_at + lifetime),
            refresh_token: text("refresh_token"),
            id_token: text("id_token"),
            scope: (!scopes.is_empty()).then(|| scopes.join(" ").replace(',', " ")),
        })
    }
}
