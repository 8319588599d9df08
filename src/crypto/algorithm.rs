//! The JWS algorithms. `none` is not one of them.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(transform = allow_ed25519)]
pub enum Algorithm {
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    ES512,
    #[serde(alias = "Ed25519")]
    EdDSA,
    HS256,
    HS384,
    HS512,
}

impl Algorithm {
    /// In the order of preference for a key that several fit.
    pub const ALL: [Self; 13] = [
        Self::RS256,
        Self::RS384,
        Self::RS512,
        Self::PS256,
        Self::PS384,
        Self::PS512,
        Self::ES256,
        Self::ES384,
        Self::ES512,
        Self::EdDSA,
        Self::HS256,
        Self::HS384,
        Self::HS512,
    ];

    pub fn parse(name: &str) -> Option<Self> {
        // RFC 9864 gives EdDSA on this curve a second name.
        let name = if name == "Ed25519" { "EdDSA" } else { name };
        Self::ALL.into_iter().find(|algorithm| algorithm.name() == name)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::RS256 => "RS256",
            Self::RS384 => "RS384",
            Self::RS512 => "RS512",
            Self::PS256 => "PS256",
            Self::PS384 => "PS384",
            Self::PS512 => "PS512",
            Self::ES256 => "ES256",
            Self::ES384 => "ES384",
            Self::ES512 => "ES512",
            Self::EdDSA => "EdDSA",
            Self::HS256 => "HS256",
            Self::HS384 => "HS384",
            Self::HS512 => "HS512",
        }
    }

    pub fn is_hmac(self) -> bool {
        self.hmac().is_some()
    }

    /// The least secret length in bytes, which is the size of the hash (RFC 7518, 3.2).
    pub fn secret_length(self) -> Option<usize> {
        self.hmac().map(|(_, length)| length)
    }

    pub(super) fn hmac(self) -> Option<(jsonwebtoken::Algorithm, usize)> {
        match self {
            Self::HS256 => Some((jsonwebtoken::Algorithm::HS256, 32)),
            Self::HS384 => Some((jsonwebtoken::Algorithm::HS384, 48)),
            Self::HS512 => Some((jsonwebtoken::Algorithm::HS512, 64)),
            _ => None,
        }
    }
}

/// The schema leaves serde's aliases out.
fn allow_ed25519(schema: &mut schemars::Schema) {
    if let Some(serde_json::Value::Array(names)) = schema.get_mut("enum") {
        names.push("Ed25519".into());
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
