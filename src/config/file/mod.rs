//! The configuration as it is written. The doc comments here are the descriptions in its JSON Schema.
//!
//! Every key is optional to serde, so that one run can report all that are missing.

mod access;
mod provider;
mod routes;
mod values;

use std::time::Duration;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use access::*;
pub use provider::*;
pub use routes::*;
pub use values::{LONGEST, OrAny, Size, Switch, TimeSpan, parse_duration};

use crate::crypto::Secret;

/// The configuration of reftoken.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "reftoken", extend("anyOf" = [{"required": ["upstream"]}, {"required": ["decision"]}]))]
pub struct File {
    /// Where clients connect. Default: 127.0.0.1:8400.
    pub listen: Option<String>,
    /// The app: http://HOST:PORT, https://HOST:PORT, h2c://HOST:PORT or unix://PATH.
    pub upstream: Option<String>,
    /// Where browsers reach the gateway, like https://shop.example. Login needs it. May be a list.
    #[schemars(schema_with = "values::one_or_many::<String>")]
    pub public_url: Vec<String>,
    /// A PEM file of the CAs for https:// upstreams, in place of the system's.
    pub upstream_ca: Option<String>,
    /// Omitted: plain HTTP/1.1 and h2c.
    pub tls: Option<Tls>,
    /// Threads that serve requests. Default: the CPUs that the container may use.
    pub workers: Option<usize>,
    /// Addresses or CIDRs whose forwarding headers and request ids are believed.
    pub trusted_proxies: Vec<String>,
    /// When true, a peer in `trusted_proxies` must begin with a PROXY protocol header, version 1 or 2.
    pub proxy_protocol: bool,
    /// Other origins that may send cookie-authenticated writes, and whose scripts may read refusals.
    pub trusted_origins: Vec<String>,
    /// Keeps the case of header names where both the client and the app speak HTTP/1.1.
    pub preserve_header_case: bool,
    /// An HTML file that browsers get for a refusal. It may hold {status}, {title}, {detail}, {code} and {request_id}.
    pub error_page: Option<String>,
    pub admin: Admin,
    /// The control API. Off when omitted.
    pub control: Option<Control>,
    /// Answers the authorization checks of another proxy. With it, `upstream` is optional. Off when omitted.
    pub decision: Option<Decision>,
    /// Exports OpenTelemetry traces. Off when omitted.
    pub tracing: Option<Tracing>,
    pub log: Log,
    pub timeouts: Timeouts,
    pub limits: Limits,
    pub store: Store,
    /// The translation rules, by name. Omitted: one rule, `user`, with the defaults. `{}`: none.
    pub sessions: Option<IndexMap<String, SessionRule>>,
    /// Whose JWTs are accepted, by name.
    pub issuers: IndexMap<String, Issuer>,
    /// Header name to claim: a whole name, or a JSON Pointer when it starts with `/`.
    pub claim_headers: IndexMap<String, String>,
    /// The first match wins. A request that matches none needs a credential.
    pub routes: Vec<Route>,
    /// The gateway's own tokens. Off when omitted.
    pub signing: Option<Signing>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["cert", "key"]))]
pub struct Tls {
    /// A PEM file with the certificate chain, leaf first.
    pub cert: Option<String>,
    /// A PEM file with the private key.
    pub key: Option<String>,
    /// A PEM file of CAs. When given, every client must show a certificate from one of them.
    pub client_ca: Option<String>,
    /// More certificates. A client gets the one for the name that it asks for, or else `cert`.
    pub more: Vec<Certificate>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["cert", "key"]))]
pub struct Certificate {
    /// A PEM file with the certificate chain, leaf first.
    pub cert: Option<String>,
    /// A PEM file with the private key.
    pub key: Option<String>,
}

/// Metrics and probes. Nothing secret is served here.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    /// Default: 127.0.0.1:8401.
    pub listen: Option<String>,
    /// Name to path: GET /app/NAME answers with the status that the app gives for that path.
    pub app_probes: IndexMap<String, String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["token"]))]
pub struct Control {
    /// Default: 127.0.0.1:8402.
    pub listen: Option<String>,
    /// The bearer token that callers present: 16 characters or more.
    pub token: Option<Secret>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["proxy"]))]
pub struct Decision {
    /// Default: 127.0.0.1:8403.
    pub listen: Option<String>,
    /// The proxy that asks. Each describes the request in its own way.
    pub proxy: Option<Proxy>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Proxy {
    Nginx,
    Traefik,
    Caddy,
    Envoy,
}

/// A key that is left out follows the usual OTEL_* variable.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Tracing {
    /// The collector's URL for OTLP over HTTP. Default: http://localhost:4318.
    pub endpoint: Option<String>,
    /// The share of requests that are traced, from 0 to 1. Default: 1.
    #[schemars(with = "Option<f64>")]
    pub sample: Option<serde_json::Value>,
    /// Default: reftoken.
    pub service_name: Option<String>,
    /// Headers for the collector, such as its API key.
    pub headers: IndexMap<String, String>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub level: Level,
    pub format: Format,
    /// One line for each request.
    pub access: bool,
    /// How much of each request and response body the access log keeps, masked.
    pub bodies: Size,
}

impl Default for Log {
    fn default() -> Self {
        Self { level: Level::Info, format: Format::Json, access: true, bodies: Size(0) }
    }
}

#[derive(Clone, Copy, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Json,
    Text,
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    /// For a TLS handshake, and for a request's head once it has begun.
    pub header: TimeSpan,
    /// For a client connection with no request, and for a response of which the client reads nothing.
    pub idle: TimeSpan,
    /// For a new connection to the app.
    pub connect: TimeSpan,
    /// For the head of the app's response, from the last progress of the request body.
    pub response: TimeSpan,
    /// How long an unused connection to the app is kept.
    pub upstream_idle: TimeSpan,
    /// How long the gateway goes on accepting after SIGTERM.
    pub drain_delay: TimeSpan,
    /// How long requests in flight may take after that.
    pub drain: TimeSpan,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            header: TimeSpan::secs(10),
            // Longer than the 60 s of most load balancers, so that they close first.
            idle: TimeSpan::secs(75),
            connect: TimeSpan::secs(2),
            response: TimeSpan::secs(60),
            // Shorter than any common server's own limit; gunicorn's is 2 s.
            upstream_idle: TimeSpan::secs(1),
            drain_delay: TimeSpan::secs(0),
            // Inside Kubernetes' default grace period of 30 s.
            drain: TimeSpan::secs(25),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// A request's head: its first line and all headers.
    pub header_size: Size,
    /// The headers in a request. Default: 100 on HTTP/1.1, and on HTTP/2 as many as fit `header_size`.
    pub header_count: Option<usize>,
    /// A real token or a JWT.
    pub token_size: Size,
    /// Open client connections.
    pub connections: usize,
    /// A rate limit by address for all of the gateway's own endpoints under /.reftoken/.
    pub own_endpoints: Option<RateLimit>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            header_size: Size(64 << 10),
            header_count: None,
            token_size: Size(32 << 10),
            connections: 10_000,
            own_endpoints: None,
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Store {
    /// memory://, sqlite://PATH, redis://HOST:PORT/DB, redis+sentinel://H:P,H:P/NAME or
    /// redis+cluster://H:P,H:P. `rediss` in place of `redis` turns TLS on.
    pub url: String,
    /// Base64, 32 bytes or more each. New records are encrypted with the first secret, and any of them can decrypt. Required unless the store is memory://.
    pub secrets: Vec<Secret>,
    /// The start of every Redis key.
    pub prefix: String,
    /// For one operation.
    pub timeout: TimeSpan,
    /// How long a record from SQLite or Redis is used without asking again. 0s turns the cache off.
    pub cache_ttl: TimeSpan,
    /// The size of the memory store, or of that cache.
    pub max_memory: Size,
    /// The Redis ACL user.
    pub username: Option<String>,
    pub password: Option<Secret>,
    pub sentinel_password: Option<Secret>,
    /// A PEM file of the CAs for Redis, in place of the system's.
    pub ca: Option<String>,
}

impl Default for Store {
    fn default() -> Self {
        Self {
            url: "memory://".into(),
            secrets: Vec::new(),
            prefix: "reftoken".into(),
            timeout: TimeSpan(Duration::from_millis(500)),
            cache_ttl: TimeSpan::secs(5),
            max_memory: Size(128 << 20),
            username: None,
            password: None,
            sentinel_password: None,
            ca: None,
        }
    }
}
