//! The sections of the file that say who gets in: sessions, issuers and signing.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::provider::{Client, Endpoints, Introspection, Login};
use super::values::{Switch, TimeSpan, one_or_many};
use crate::crypto::{Algorithm, Secret};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

/// The settings for one kind of session. The client holds only a random value, the reference. The gateway
/// swaps it for the real token, which is whatever the app stored at login.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SessionRule {
    /// The request header in which the app gets the real token. In `Authorization`, the token follows the
    /// word `Bearer`.
    pub real_header: String,
    /// Lets clients send the reference in a header. `header: false` turns that off.
    pub header: Switch<SessionHeader>,
    /// Lets clients send the reference in a cookie. `cookie: false` turns that off.
    pub cookie: Switch<SessionCookie>,
    /// How long a session lasts if the app does not ask for a lifetime. The default is `3h`, or `max_ttl` if
    /// that is shorter.
    pub ttl: Option<TimeSpan>,
    /// The longest lifetime that the app may ask for.
    pub max_ttl: TimeSpan,
    /// Ends a session that has not been used for this long. `0s` turns that off.
    pub idle_timeout: TimeSpan,
    /// The number of random bytes in a reference, from 20 to 256.
    pub token_length: usize,
    /// The response header with which the app sets a session's lifetime.
    pub ttl_header: String,
    /// The response header with which the app logs a client out.
    pub logout_header: String,
    /// The response header with which the app says whose session it is.
    pub subject_header: String,
    /// Turns this rule's references into API keys, which start with this text and an underscore.
    pub prefix: Option<String>,
    /// Keeps these sessions when the app sends `Reftoken-Logout: all`. A revocation still ends them.
    pub keep_on_logout: bool,
    /// The most sessions of this rule that one user may have. One more login ends the oldest.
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

/// The header that holds the reference.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SessionHeader {
    /// The header in which the client gets and sends the reference. In `Authorization`, the reference follows
    /// the word `Bearer`.
    pub name: String,
    /// The response header with which the app logs in a client that uses the header.
    pub set_by: String,
}

impl Default for SessionHeader {
    fn default() -> Self {
        Self { name: "Reftoken-Ref-Token".into(), set_by: "Reftoken-Set".into() }
    }
}

/// The cookie that holds the reference.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SessionCookie {
    /// The name of the cookie that holds the reference.
    pub name: String,
    /// The response header with which the app logs in a client that uses the cookie.
    pub set_by: String,
    /// The cookie's `Path` attribute.
    pub path: String,
    /// The cookie's `Domain` attribute. Without it, subdomains do not get the cookie.
    pub domain: Option<String>,
    /// Tells browsers to send the cookie only over HTTPS.
    pub secure: bool,
    /// Hides the cookie from scripts.
    pub http_only: bool,
    /// The cookie's `SameSite` attribute: `lax`, `strict` or `none`.
    pub same_site: SameSite,
    /// Gives each site that embeds the app a cookie of its own. It needs `secure`. Use it with `same_site:
    /// none`.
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

/// A service whose tokens the gateway accepts. Give at most one of `jwks_url`, `jwks_file`, `key_file` and
/// `secret`. With none of them, the gateway finds the keys by OpenID Connect discovery.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("anyOf" = [{"required": ["audiences"]}, {"required": ["login"]}]))]
pub struct Issuer {
    /// The exact `iss` claim of this issuer's tokens, or a list of such values. It is required if the keys
    /// are fetched from a URL. Of the issuers whose keys are in a file or a secret, one may leave it out.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub issuer: Vec<String>,
    /// A token must be meant for one of these audiences. `any` turns the check off. An issuer with `login`
    /// may leave this out, and then none of its bearer tokens is accepted.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub audiences: Vec<String>,
    /// The claim that holds a token's audience.
    pub audience_claim: String,
    /// The URL of the issuer's key set (JWKS).
    pub jwks_url: Option<String>,
    /// A file with the issuer's key set (JWKS).
    pub jwks_file: Option<String>,
    /// A file with the issuer's public keys or certificates as PEM, or with one of them as base64 DER.
    pub key_file: Option<String>,
    /// An HMAC secret that you share with the issuer. It is used as written, and must be at least as long as
    /// the algorithm's hash.
    pub secret: Option<Secret>,
    /// The signature algorithms that are accepted. The default is every algorithm that fits the key.
    pub algorithms: Option<Vec<Algorithm>>,
    /// How far the issuer's clock may differ when `exp`, `nbf` and `iat` are checked.
    pub leeway: TimeSpan,
    /// Refuses a token whose `iat` is longer ago than this.
    pub max_age: Option<TimeSpan>,
    /// The places in which the gateway looks for a token, in order. Each place has one of `header`, `cookie`,
    /// `query` and `subprotocol`. The default is `[{header: Authorization}]`.
    pub token_from: Option<Vec<TokenFrom>>,
    /// How many verified tokens the gateway remembers. `0` turns the cache off.
    pub cache_size: u64,
    /// How the gateway fetches the issuer's key set.
    pub jwks: Jwks,
    /// Lets clients trade this issuer's tokens for the gateway's own (RFC 8693). It needs `signing`.
    pub exchange: Option<Exchange>,
    /// The URL of the discovery document. Set it if the gateway reaches the provider at another URL than
    /// `issuer`.
    pub discovery_url: Option<String>,
    /// URLs that replace those in the provider's discovery document.
    pub endpoints: Endpoints,
    /// The gateway's account at the provider. Logins and introspection need it.
    pub client: Option<Client>,
    /// Lets browsers log in at this provider.
    pub login: Option<Login>,
    /// Has the gateway ask the provider about bearer tokens that are not JWTs (RFC 7662). `introspection: {}`
    /// turns it on.
    pub introspection: Option<Introspection>,
    /// The accepted values of a token's `typ` header, like `at+jwt`. The default is any type except
    /// `logout+jwt`.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub types: Option<Vec<String>>,
    /// The tenants that are accepted. It is required if `issuer` contains `{tenantid}`. `any` accepts every
    /// tenant.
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
    /// The name of a header that holds the token.
    pub header: Option<String>,
    /// The name of a cookie that holds the token.
    pub cookie: Option<String>,
    /// The name of a query parameter that holds the token.
    pub query: Option<String>,
    /// The text that comes before the token in a WebSocket subprotocol, like `bearer.`.
    pub subprotocol: Option<String>,
    /// The word that comes before the token in that header. `none` means that the token stands alone. Outside
    /// `Authorization`, clients may leave out `Bearer`. The default is `Bearer`.
    pub scheme: Option<String>,
}

/// How the gateway fetches a key set.
#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Jwks {
    /// The longest time between two fetches of the key set.
    pub refresh: TimeSpan,
    /// The shortest time between two fetches, when an unknown `kid` or the provider's `Cache-Control` calls
    /// for an early one.
    pub cooldown: TimeSpan,
    /// How long the known keys stay in use past their refresh time, while fetches fail.
    pub max_stale: TimeSpan,
    /// A PEM file of the CAs that verify the provider. It applies to every call to the provider. The default
    /// is the system's CAs.
    pub ca: Option<String>,
    /// Allows plain HTTP to a provider that is not on loopback. It applies to every call to the provider.
    pub insecure_http: bool,
    /// A file with a bearer token to send when fetching the keys, as Kubernetes requires. It is read at each
    /// fetch.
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
    /// The claims to copy into the new tokens, besides `sub`. The list may be empty.
    pub claims: Option<Vec<String>>,
    /// The scopes that the new tokens get. A client may ask for fewer.
    pub scopes: Vec<String>,
    /// The text that is put in front of `sub`, to keep this issuer's users apart from others. The default is
    /// the issuer's name and a colon.
    pub subject_prefix: Option<String>,
    /// The `client_id` claim of the new tokens. The default is the issuer's name.
    pub client_id: Option<String>,
    /// The most exchanges whose tokens one user may hold at once. One more exchange ends the tokens of the
    /// oldest. The default is `100`.
    pub max_per_subject: Option<usize>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["issuer", "audience"]))]
pub struct Signing {
    /// The URL at which clients reach the gateway. It becomes the `iss` claim of the tokens.
    pub issuer: Option<String>,
    /// The name of your API. It becomes the `aud` claim of the tokens.
    pub audience: Option<String>,
    /// The signature algorithm. If you list `keys` and leave this out, each key uses the usual algorithm for
    /// its type. The default is `ES256`.
    pub algorithm: Option<Algorithm>,
    /// How long an access token lasts.
    pub access_ttl: TimeSpan,
    /// How long a client can go on refreshing, counted from when it got its first tokens.
    pub refresh_ttl: TimeSpan,
    /// How long a used refresh token still gives the same new tokens, so that a client can retry.
    pub refresh_grace: TimeSpan,
    /// How often the gateway replaces its signing key. You cannot set it together with `keys`. The default is
    /// `30d`.
    pub rotate_every: Option<TimeSpan>,
    /// Keys that you manage yourself, each with a `file` or a `secret`. The first key signs, and all of them
    /// verify. Without this list, the gateway makes its own keys.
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
    /// An HMAC secret. It is used as written.
    pub secret: Option<Secret>,
    /// The id by which tokens name this key. The default is the key's RFC 7638 thumbprint.
    pub kid: Option<String>,
    /// The algorithm with which this key signs, or once signed. The default is `signing.algorithm`.
    pub algorithm: Option<Algorithm>,
}
