//! The sections of the file that say who gets in: sessions, issuers and signing.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::provider::{Client, Endpoints, Introspection, Login};
use super::values::{Switch, TimeSpan, one_or_many};
use crate::crypto::{Algorithm, Secret};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SessionRule {
    /// Where the app gets the real token. `Authorization` gets "Bearer " in front.
    pub real_header: String,
    pub header: Switch<SessionHeader>,
    pub cookie: Switch<SessionCookie>,
    /// A session's lifetime when the app names none. Default: 3h, or `max_ttl` if that is shorter.
    pub ttl: Option<TimeSpan>,
    /// The longest lifetime that the app may ask for.
    pub max_ttl: TimeSpan,
    /// Ends a session that is unused for this long. 0s: off.
    pub idle_timeout: TimeSpan,
    /// Random bytes in a reference: 20 to 256.
    pub token_length: usize,
    /// The response header that sets a session's lifetime.
    pub ttl_header: String,
    /// The response header that logs out.
    pub logout_header: String,
    /// The response header that says whose session it is.
    pub subject_header: String,
    /// Makes the references API keys: this, an underscore, random letters and digits, and a checksum.
    pub prefix: Option<String>,
    /// Spares these sessions from `Reftoken-Logout: all`. A revocation still ends them.
    pub keep_on_logout: bool,
    /// The most sessions of this rule that one subject may have. The oldest ends to make room. Default: no cap.
    pub max_per_subject: Option<usize>,
}

impl SessionRule {
    pub const DEFAULT_TTL: TimeSpan = TimeSpan::secs(3 * HOUR);
}

impl Default for SessionRule {
    fn default() -> Self {
        Self {
            real_header: "Reftoken-Real-Token".into(),
            header: Switch::default(),
            cookie: Switch::default(),
            ttl: None,
            max_ttl: TimeSpan::secs(30 * DAY),
            idle_timeout: TimeSpan::secs(0),
            token_length: 32,
            ttl_header: "Reftoken-TTL".into(),
            logout_header: "Reftoken-Logout".into(),
            subject_header: "Reftoken-Subject".into(),
            prefix: None,
            keep_on_logout: false,
            max_per_subject: None,
        }
    }
}

/// The reference in a header.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SessionHeader {
    /// The header in which the client gets and sends it. `Authorization` holds "Bearer REF".
    pub name: String,
    /// The response header with which the app logs in.
    pub set_by: String,
}

impl Default for SessionHeader {
    fn default() -> Self {
        Self { name: "Reftoken-Ref-Token".into(), set_by: "Reftoken-Set".into() }
    }
}

/// The reference in a cookie.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SessionCookie {
    pub name: String,
    /// The response header with which the app logs in.
    pub set_by: String,
    pub path: String,
    pub domain: Option<String>,
    pub secure: bool,
    pub http_only: bool,
    pub same_site: SameSite,
    /// Gives each site that embeds the app its own cookie (CHIPS). Needs `secure`.
    pub partitioned: bool,
}

impl Default for SessionCookie {
    fn default() -> Self {
        Self {
            name: "reftoken".into(),
            set_by: "Reftoken-Set-Cookie".into(),
            path: "/".into(),
            domain: None,
            secure: true,
            http_only: true,
            same_site: SameSite::Lax,
            partitioned: false,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SameSite {
    Strict,
    Lax,
    None,
}

/// Keys come from one of `jwks_url`, `jwks_file`, `key_file` and `secret`, or else from OIDC discovery.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("anyOf" = [{"required": ["audiences"]}, {"required": ["login"]}]))]
pub struct Issuer {
    /// The `iss` of its tokens, matched exactly. One entry with local keys may omit it.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub issuer: Vec<String>,
    /// A token must be meant for one of these. `any` opts out. With `login` it may be left out, and then no bearer token of this issuer is accepted.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub audiences: Vec<String>,
    /// The claim that holds the audience.
    pub audience_claim: String,
    pub jwks_url: Option<String>,
    pub jwks_file: Option<String>,
    /// A public key or certificate, as PEM or base64 DER.
    pub key_file: Option<String>,
    /// An HMAC secret, used as written, at least as long as its hash.
    pub secret: Option<Secret>,
    /// Default: every one that fits the key.
    pub algorithms: Option<Vec<Algorithm>>,
    /// The clock skew allowed for `exp`, `nbf` and `iat`.
    pub leeway: TimeSpan,
    /// Refuses a token whose `iat` is older. Default: off.
    pub max_age: Option<TimeSpan>,
    /// Where tokens are looked for, in order. Default: the `Authorization` header.
    pub token_from: Option<Vec<TokenFrom>>,
    /// How many verified tokens are remembered. 0 turns the cache off.
    pub cache_size: u64,
    pub jwks: Jwks,
    /// Lets this issuer's tokens be traded for the gateway's own (RFC 8693). Off when omitted.
    pub exchange: Option<Exchange>,
    /// Where the discovery document is, if the gateway reaches the provider at another URL than `issuer`.
    pub discovery_url: Option<String>,
    pub endpoints: Endpoints,
    pub client: Option<Client>,
    pub login: Option<Login>,
    pub introspection: Option<Introspection>,
    /// The accepted values of a token's `typ`, like at+jwt. Default: any but logout+jwt.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub types: Option<Vec<String>>,
    /// With {tenantid} in `issuer`, the tenants that are accepted. `any` opts out.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub tenants: Vec<String>,
}

impl Default for Issuer {
    fn default() -> Self {
        Self {
            issuer: Vec::new(),
            audiences: Vec::new(),
            audience_claim: "aud".into(),
            jwks_url: None,
            jwks_file: None,
            key_file: None,
            secret: None,
            algorithms: None,
            leeway: TimeSpan::secs(30),
            max_age: None,
            token_from: None,
            cache_size: 10_000,
            jwks: Jwks::default(),
            exchange: None,
            discovery_url: None,
            endpoints: Endpoints::default(),
            client: None,
            login: None,
            introspection: None,
            types: None,
            tenants: Vec::new(),
        }
    }
}

/// A place in which clients send the token. Give one of `header`, `cookie`, `query` and `subprotocol`.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TokenFrom {
    pub header: Option<String>,
    pub cookie: Option<String>,
    pub query: Option<String>,
    /// The start of the WebSocket subprotocol whose rest is the token, like `bearer.`.
    pub subprotocol: Option<String>,
    /// With `header`, the word before the token. `none` means that there is none. Default: Bearer.
    pub scheme: Option<String>,
}

/// How a key set is fetched.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Jwks {
    /// The longest time between fetches.
    pub refresh: TimeSpan,
    /// The shortest time between fetches for an unknown `kid`, or by the provider's `max-age`.
    pub cooldown: TimeSpan,
    /// How long keys stay in use after they were due for a refresh that fails.
    pub max_stale: TimeSpan,
    /// A PEM file of the CAs for the provider, in place of the system's.
    pub ca: Option<String>,
    /// Allows plain HTTP beyond loopback.
    pub insecure_http: bool,
    /// A file with a bearer token for fetching the keys, as Kubernetes needs. It is read at each fetch.
    pub bearer_token_file: Option<String>,
}

impl Default for Jwks {
    fn default() -> Self {
        Self {
            refresh: TimeSpan::secs(600),
            cooldown: TimeSpan::secs(10),
            max_stale: TimeSpan::secs(DAY),
            ca: None,
            insecure_http: false,
            bearer_token_file: None,
        }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["claims"]))]
pub struct Exchange {
    /// The claims to carry over, besides `sub`. May be empty.
    pub claims: Option<Vec<String>>,
    /// The scopes granted. A client may ask for fewer.
    pub scopes: Vec<String>,
    /// Put in front of `sub`, to keep this issuer's users apart from others. Default: this entry's name and `:`.
    pub subject_prefix: Option<String>,
    /// The `client_id` of the new tokens. Default: this entry's name.
    pub client_id: Option<String>,
    /// How many exchanged families one subject may have. The oldest ends to make room. Default: 100.
    pub max_per_subject: Option<usize>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["issuer", "audience"]))]
pub struct Signing {
    /// The `iss` of the tokens: the URL at which clients reach the gateway.
    pub issuer: Option<String>,
    /// The `aud` of the tokens.
    pub audience: Option<String>,
    /// Default: ES256, or with `keys` the usual one for each key.
    pub algorithm: Option<Algorithm>,
    pub access_ttl: TimeSpan,
    /// How long a refresh family lives from its start.
    pub refresh_ttl: TimeSpan,
    /// How long a used refresh token still gives the same new pair.
    pub refresh_grace: TimeSpan,
    /// How long each key made by the gateway signs. Default: 30d. Not with `keys`.
    pub rotate_every: Option<TimeSpan>,
    /// Keys managed by you. The first signs and all verify.
    pub keys: Option<Vec<SigningKey>>,
}

impl Signing {
    pub const DEFAULT_ROTATION: TimeSpan = TimeSpan::secs(30 * DAY);
}

impl Default for Signing {
    fn default() -> Self {
        Self {
            issuer: None,
            audience: None,
            algorithm: None,
            access_ttl: TimeSpan::secs(15 * 60),
            refresh_ttl: TimeSpan::secs(30 * DAY),
            refresh_grace: TimeSpan::secs(10),
            rotate_every: None,
            keys: None,
        }
    }
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SigningKey {
    /// A PEM file with a private key.
    pub file: Option<String>,
    /// An HMAC secret, used as written.
    pub secret: Option<Secret>,
    /// Default: the key's RFC 7638 thumbprint.
    pub kid: Option<String>,
    /// For a key that signs, or once signed, with another than `signing.algorithm`.
    pub algorithm: Option<Algorithm>,
}
