//! The keys of an issuer that are about calling its provider: the client, its endpoints, login and introspection.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::values::{OrAny, TimeSpan, one_or_many};
use crate::crypto::Secret;

/// The gateway's account at the provider. Give one of `secret`, `key_file` and `assertion_file`.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["id"]))]
pub struct Client {
    /// The client id that the provider gave you.
    pub id: Option<String>,
    /// The client secret that the provider gave you.
    pub secret: Option<Secret>,
    /// How the gateway sends the client secret: `basic` for the `Authorization` header, or `post` for the
    /// form. The default is `basic`.
    pub auth: Option<SecretMethod>,
    /// A PEM file with a private key. The gateway authenticates by signing an assertion with it
    /// (`private_key_jwt`).
    pub key_file: Option<String>,
    /// The `kid` under which the provider knows the key in `key_file`.
    pub key_id: Option<String>,
    /// The `aud` claim of the assertions that are signed with `key_file`. The default is the URL that is
    /// called.
    pub key_audience: Option<String>,
    /// A file with a ready-made assertion, such as a Kubernetes service-account token. It is read at each
    /// call.
    pub assertion_file: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SecretMethod {
    /// The secret is sent in the `Authorization` header.
    Basic,
    /// The secret is sent in the form.
    Post,
}

/// URLs that replace those in the provider's discovery document.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Endpoints {
    /// The URL to which a browser is sent to log in.
    pub authorization: Option<String>,
    /// The URL at which the gateway gets and refreshes tokens.
    pub token: Option<String>,
    /// The URL at which the gateway reads a user's claims.
    pub userinfo: Option<String>,
    /// The URL at which the gateway asks about a token that is not a JWT.
    pub introspection: Option<String>,
    /// The URL at which the gateway revokes a refresh token after a logout.
    pub revocation: Option<String>,
    /// The URL to which a browser is sent to log out at the provider.
    pub end_session: Option<String>,
    /// The URL for pushed authorization requests (RFC 9126). If you set it, every login uses one.
    pub pushed_authorization: Option<String>,
}

/// How browsers log in at this provider.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["allow"]))]
pub struct Login {
    /// Who may log in. Give `email_domains`, `claims` or both, or write `any` to admit every user of the
    /// provider.
    pub allow: Option<OrAny<Allow>>,
    /// The scopes to ask for. Without `openid`, the gateway uses plain OAuth 2.0, and identifies the user at
    /// the userinfo endpoint.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub scopes: Vec<String>,
    /// More parameters for the authorization request.
    #[schemars(with = "IndexMap<String, Value>")]
    pub params: IndexMap<String, Value>,
    /// The session rule under which a login creates its session. The default is the only session rule.
    pub session: Option<String>,
    /// What the app gets as the real token: `claims`, `access_token` or `id_token`.
    pub real_token: RealToken,
    /// Adds the claims from the userinfo endpoint to those of the ID token.
    pub userinfo: bool,
    /// The claim that identifies a user.
    pub subject_claim: String,
    /// The path or URL to which the browser goes after a logout.
    pub after_logout: String,
    /// Gives this provider its own redirect URI, `/.reftoken/callback/NAME`, so that its answers cannot be
    /// mixed up with another provider's.
    pub own_callback: bool,
}

impl Default for Login {
    fn default() -> Self {
        Self {
            allow: None,
            scopes: ["openid", "profile", "email"].map(String::from).into(),
            params: IndexMap::new(),
            session: None,
            real_token: RealToken::Claims,
            userinfo: false,
            subject_claim: "sub".into(),
            after_logout: "/".into(),
            own_callback: false,
        }
    }
}

/// A user must meet every condition that is given here.
#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Allow {
    /// The user's `email` must be verified, and must be in one of these domains.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub email_domains: Vec<String>,
    /// Maps a claim to its allowed values. Each claim must equal one of its values, or be an array that
    /// contains one.
    #[schemars(with = "IndexMap<String, Value>")]
    pub claims: IndexMap<String, Vec<Value>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RealToken {
    /// The app gets the user's claims, as a JSON object.
    Claims,
    /// The app gets the provider's access token.
    AccessToken,
    /// The app gets the provider's ID token.
    IdToken,
}

/// How the gateway asks the provider about bearer tokens that are not JWTs.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Introspection {
    /// How long the provider's answer is reused, and so how long a revoked token can go on working. `0s`
    /// turns the cache off.
    pub cache_ttl: TimeSpan,
    /// The text with which this provider's tokens start. Only such tokens go to this provider, and they go to
    /// no other.
    pub prefix: Option<String>,
    /// Accepts an answer that has neither `aud` nor `token_type`. Set it only if the provider never reports a
    /// refresh token as active.
    pub allow_untyped: bool,
}

impl Default for Introspection {
    fn default() -> Self {
        Self { cache_ttl: TimeSpan::secs(30), prefix: None, allow_untyped: false }
    }
}
