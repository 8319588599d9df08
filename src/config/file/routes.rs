//! The `routes` section as it is written.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::values::{TimeSpan, one_or_many};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Route {
    /// The route's name in metrics and in the log. The default is the route's `path`.
    pub name: Option<String>,
    /// Matches this path and every path below it. The default is `/`.
    pub path: Option<String>,
    /// Matches `path` alone, and nothing below it.
    pub exact: bool,
    /// Matches this host name, which has no port. `*.shop.example` matches any subdomain. The default is any
    /// host.
    pub host: Option<String>,
    /// Matches these methods. GET includes HEAD. The default is any method.
    pub methods: Option<Vec<String>>,
    /// The address of the app that gets this route's requests. The default is the top-level `upstream`.
    pub upstream: Option<String>,
    /// The `Host` header that the app gets. The default is the client's `Host`.
    pub host_header: Option<String>,
    /// Removes `path` from the start of the request's path, and sends it in `X-Forwarded-Prefix`.
    pub strip_prefix: bool,
    /// How long the app has to begin its response. The default is `timeouts.response`, or a gRPC call's
    /// deadline if that is longer.
    pub timeout: Option<TimeSpan>,
    /// Whether a request needs a valid credential: `required`, `optional` or `none`.
    pub auth: Auth,
    /// The names of the session rules and issuers whose credentials count, in the order in which they are
    /// tried. `self` stands for the gateway's own tokens. With several session rules, this key is required
    /// unless `auth` is `none`. The default is every issuer, then `self`, then the session rule.
    pub accept: Option<Vec<String>>,
    /// What the caller's claims must satisfy. It needs `auth: required`.
    pub require: Require,
    /// The path or URL to which a browser is sent, instead of getting a 401. `{target}` in it becomes the
    /// path and query that the browser asked for.
    pub redirect: Option<String>,
    /// The issuer at which a browser is sent to log in, instead of getting a 401. With a list of issuers, the
    /// user chooses. If there are no `routes` at all, every issuer that has `login` is offered.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub login: Vec<String>,
    /// Lets CORS preflight requests pass without a credential.
    pub allow_preflight: bool,
    /// Which token the app gets. `as_is` is the real token or the verified bearer token. `signed` is a
    /// short-lived JWT that the gateway signs.
    pub forward: Forward,
    /// The URL under which the route is published as an OAuth resource (RFC 9728), so that OAuth and MCP
    /// clients can find its issuers.
    pub resource: Option<String>,
    /// One rate limit, or a list of limits that must all hold.
    #[schemars(schema_with = "one_or_many::<RateLimit>")]
    pub rate_limit: Vec<RateLimit>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Auth {
    /// A request without a valid credential gets a 401.
    #[default]
    Required,
    /// A request without a valid credential reaches the app as anonymous.
    Optional,
    /// Every request reaches the app as anonymous. Its credentials are removed without being checked.
    None,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Forward {
    /// The app gets the real token or the verified bearer token.
    #[default]
    AsIs,
    /// The app gets a short-lived JWT that the gateway signs.
    Signed,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Require {
    /// The caller must have all of these scopes.
    pub scopes: Vec<String>,
    /// Maps a claim to its allowed values. Each claim must equal one of its values, or be an array that
    /// contains one.
    #[schemars(with = "IndexMap<String, Value>")]
    pub claims: IndexMap<String, Vec<Value>>,
    /// Maps a claim to its allowed words. Each claim must be a string of words that includes one of them.
    #[schemars(with = "IndexMap<String, Value>")]
    pub words: IndexMap<String, Vec<String>>,
    /// The `acr` claim, which says how strong the login was, must be one of these values.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub acr: Vec<String>,
    /// The user must have logged in at most this long ago, according to the `auth_time` claim.
    pub auth_age: Option<TimeSpan>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["requests", "per"]))]
pub struct RateLimit {
    /// How many requests may pass in each `per`, on average.
    pub requests: Option<usize>,
    /// The period over which `requests` is counted.
    pub per: Option<TimeSpan>,
    /// How many requests may come at once. The default is the value of `requests`.
    pub burst: Option<usize>,
    /// Which requests are counted together: those with the same `address`, `subject` or `client_id`.
    pub by: LimitBy,
    /// Counts in Redis, so that the limit holds for all replicas together.
    pub shared: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LimitBy {
    /// Requests from one client address, or from one /64 of IPv6, are counted together.
    #[default]
    Address,
    /// Requests of one user are counted together.
    Subject,
    /// Requests whose credentials have the same `client_id` or `azp` are counted together.
    ClientId,
}
