//! The `routes` section as it is written.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::values::{TimeSpan, one_or_many};

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Route {
    /// The `route` label in metrics and logs. Default: the path.
    pub name: Option<String>,
    /// A prefix of whole segments. Default: `/`.
    pub path: Option<String>,
    /// Matches the path alone, and nothing below it.
    pub exact: bool,
    /// A host name without a port, or `*.example.com`.
    pub host: Option<String>,
    /// Default: all. GET includes HEAD.
    pub methods: Option<Vec<String>>,
    /// Another app for this route.
    pub upstream: Option<String>,
    /// The `Host` that the app gets. Default: the client's.
    pub host_header: Option<String>,
    /// Removes `path` from the start of the target, and names it in `X-Forwarded-Prefix`.
    pub strip_prefix: bool,
    /// How long the app has to begin its response. Default: `timeouts.response`, or a gRPC caller's longer deadline.
    pub timeout: Option<TimeSpan>,
    pub auth: Auth,
    /// The session rules and issuers that count, in order. Default: every issuer, then the session rule.
    pub accept: Option<Vec<String>>,
    pub require: Require,
    /// Where a browser navigation goes instead of a 401. `{target}` stands for the path and query that it asked for.
    pub redirect: Option<String>,
    /// The issuer at which a navigation with no credential logs in. With a list, the user chooses.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub login: Vec<String>,
    /// Lets CORS preflights pass with no identity.
    pub allow_preflight: bool,
    pub forward: Forward,
    /// The URL of this resource. Publishes its metadata (RFC 9728), by which OAuth and MCP clients find its issuers.
    pub resource: Option<String>,
    /// One limit, or a list of which all must hold.
    #[schemars(schema_with = "one_or_many::<RateLimit>")]
    pub rate_limit: Vec<RateLimit>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Auth {
    /// No valid credential is a 401.
    #[default]
    Required,
    /// With no valid credential the request goes on as anonymous.
    Optional,
    /// Credentials are removed without being checked.
    None,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Forward {
    /// The app gets the real token or the verified JWT.
    #[default]
    AsIs,
    /// The app gets a short-lived JWT of the gateway's own.
    Signed,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Require {
    /// All must be present.
    pub scopes: Vec<String>,
    /// Each claim must equal, or as an array contain, one of its values.
    #[schemars(with = "IndexMap<String, Value>")]
    pub claims: IndexMap<String, Vec<Value>>,
    /// As `claims`, for a claim that is a string of words: it must have one of its values among them.
    #[schemars(with = "IndexMap<String, Value>")]
    pub words: IndexMap<String, Vec<String>>,
    /// The `acr` claim must be one of these. On a route with `login`, a browser is sent to get one.
    #[schemars(schema_with = "one_or_many::<String>")]
    pub acr: Vec<String>,
    /// The user must have authenticated this recently, by the `auth_time` claim.
    pub auth_age: Option<TimeSpan>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["requests", "per"]))]
pub struct RateLimit {
    /// How many requests pass in each `per`, in the long run.
    pub requests: Option<usize>,
    pub per: Option<TimeSpan>,
    /// How many may come at once. Default: `requests`.
    pub burst: Option<usize>,
    pub by: LimitBy,
    /// Counts in Redis, for all replicas together.
    pub shared: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LimitBy {
    /// The client's address. IPv6 counts by /64.
    #[default]
    Address,
    Subject,
    ClientId,
}
