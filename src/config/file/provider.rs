//! The keys of an issuer that are about calling its provider: the client, its endpoints, login and introspection.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::values::{OrAny, TimeSpan, one_or_many};
use crate::crypto::Secret;

/// The gateway as a client of the provider. Give one of `secret`, `key_file` and `assertion_file`.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["id"]))]
pub struct Client {
    /// The client id that the provider gave you.
    pub id: Option<String>,
    pub secret: Option<Secret>,
    /// How the secret is sent. Default: basic.
    pub auth: Option<SecretMethod>,
    /// A PEM file with the private key for `private_key_jwt`.
    pub key_file: Option<String>,
    /// The `kid` under which the provider knows that key. Default: none is sent.
    pub key_id: Option<String>,
    /// The `aud` of the assertions made with that key. Default: the URL that is called.
    pub key_audience: Option<String>,
    /// A file with a ready assertion, such as a Kubernetes service-account token. It is read at each call.
    pub assertion_file: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SecretMethod {
    /// In the `Authorization` header.
    Basic,
    /// In the form.
    Post,
}

/// URLs that replace those of the discovery document.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Endpoints {
    pub authorization: Option<String>,
    pub token: Option<String>,
    pub userinfo: Option<String>,
    pub introspection: Option<String>,
    pub revocation: Option<String>,
    pub end_session: Option<String>,
    /// When this is given, every login uses a pushed authorization request (RFC 9126).
    pub pushed_authorization: Option<String>,
}

/// Logs browsers in at this provider.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["allow"]))]
pub struct Login {
    /// Who may log in. `any` admits every user of the provider.
    pub allow: Option<OrAny<Allow>>,
    /// Without `openid`, the provider is taken for plain OAuth 2.0, and the user is known by userinfo.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub scopes: Vec<String>,
    /// More parameters for the authorization request.
    #[schemars(with = "IndexMap<String, Value>")]
    pub params: IndexMap<String, Value>,
    /// The session rule that a login makes a session of. Default: the only one.
    pub session: Option<String>,
    /// What the app gets as the real token.
    pub real_token: RealToken,
    /// Adds the claims of the userinfo endpoint to those of the ID token.
    pub userinfo: bool,
    /// The claim that identifies a user.
    pub subject_claim: String,
    /// Where the browser goes after a logout: a path, or a URL.
    pub after_logout: String,
    /// Gives this provider the redirect URI /.reftoken/callback/NAME, so that it cannot be mixed up with another.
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

/// All that is given must hold.
#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Allow {
    /// The user's `email` must be verified, and in one of these domains.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub email_domains: Vec<String>,
    /// Each claim must equal, or as an array contain, one of its values.
    #[schemars(with = "IndexMap<String, Value>")]
    pub claims: IndexMap<String, Vec<Value>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RealToken {
    /// The user's claims, as a JSON object.
    Claims,
    AccessToken,
    IdToken,
}

/// Asks the provider about bearer tokens that are not JWTs (RFC 7662). `{}` turns it on.
#[derive(Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Introspection {
    /// How long an answer is used, and so how long a revoked token can go on working. 0s turns the cache off.
    pub cache_ttl: TimeSpan,
    /// Only tokens that start with this go to this provider, and they go to no other.
    pub prefix: Option<String>,
    /// Accepts an answer with neither `aud` nor `token_type`. Set it only if the provider never reports a refresh token as active.
    pub allow_untyped: bool,
}

impl Default for Introspection {
    fn default() -> Self {
        Self { cache_ttl: TimeSpan::secs(30), prefix: None, allow_untyped: false }
    }
}
