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

/// The configuration of reftoken, a token gateway.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "reftoken", extend("anyOf" = [{"required": ["upstream"]}, {"required": ["decision"]}]))]
pub struct File {
    /// The address at which clients connect. The default is `127.0.0.1:8400`.
    pub listen: Option<String>,
    /// The address of your app: `http://HOST:PORT`, `https://HOST:PORT`, `h2c://HOST:PORT` or `unix://PATH`.
    /// With `decision`, you may leave it out.
    pub upstream: Option<String>,
    /// The origin at which browsers reach the gateway, like `https://shop.example`, or a list of origins.
    /// Logging in with a provider needs it.
    #[schemars(schema_with = "values::one_or_many::<String>")]
    pub public_url: Vec<String>,
    /// A PEM file of the CAs that verify an `https://` app. The default is the system's CAs.
    pub upstream_ca: Option<String>,
    /// Turns on TLS 1.2 and 1.3, with HTTP/1.1 and HTTP/2. Without this section, the gateway speaks both
    /// without encryption.
    pub tls: Option<Tls>,
    /// The number of threads that serve requests. The default is the number of CPUs that the process may use.
    pub workers: Option<usize>,
    /// The addresses or CIDR ranges of proxies in front of the gateway. The gateway believes forwarding
    /// headers and request ids only from these.
    pub trusted_proxies: Vec<String>,
    /// Requires each connection from `trusted_proxies` to begin with a PROXY protocol header.
    pub proxy_protocol: bool,
    /// Other origins whose pages may send writes with the user's cookie, and may read the gateway's refusals.
    pub trusted_origins: Vec<String>,
    /// Keeps the case of header names, where both the client and the app speak HTTP/1.1.
    pub preserve_header_case: bool,
    /// An HTML file that a browser gets when its request is refused. It may contain `{status}`, `{title}`,
    /// `{detail}`, `{code}`, `{request_id}` and `{login_url}`. The default is the built-in page.
    pub error_page: Option<String>,
    /// The listener for metrics and probes. It serves nothing secret.
    pub admin: Admin,
    /// Turns on the control API, which revokes sessions and issues tokens.
    pub control: Option<Control>,
    /// Lets another proxy ask the gateway whether each request may pass.
    pub decision: Option<Decision>,
    /// Exports OpenTelemetry traces. The usual `OTEL_*` environment variables fill in the keys that you leave
    /// out.
    pub tracing: Option<Tracing>,
    /// What the gateway logs, and in which format.
    pub log: Log,
    /// How long the gateway waits for clients and for the app.
    pub timeouts: Timeouts,
    /// The largest sizes and counts that the gateway accepts.
    pub limits: Limits,
    /// Where the gateway keeps sessions.
    pub store: Store,
    /// The session rules, by name. A session rule has the settings for one kind of session. If you leave this
    /// out, there is one rule, `user`, with the defaults. `{}` turns sessions off.
    pub sessions: Option<IndexMap<String, SessionRule>>,
    /// The identity providers and other services whose tokens the gateway accepts, by name.
    pub issuers: IndexMap<String, Issuer>,
    /// Maps the name of a header to the claim that the app gets in it. A claim that starts with `/` is a JSON
    /// Pointer.
    pub claim_headers: IndexMap<String, String>,
    /// What requests need in order to pass. The first route that matches is used. A request that matches no
    /// route needs a credential, unless there are neither routes nor issuers.
    pub routes: Vec<Route>,
    /// Has the gateway issue access and refresh tokens of its own.
    pub signing: Option<Signing>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["cert", "key"]))]
pub struct Tls {
    /// A PEM file with the certificate chain. The gateway's own certificate comes first.
    pub cert: Option<String>,
    /// A PEM file with the certificate's private key.
    pub key: Option<String>,
    /// A PEM file of CAs. If you set it, every client must present a certificate from one of them.
    pub client_ca: Option<String>,
    /// More pairs of `cert` and `key`. A client gets the certificate for the name that it asks for.
    pub more: Vec<Certificate>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["cert", "key"]))]
pub struct Certificate {
    /// A PEM file with the certificate chain. The gateway's own certificate comes first.
    pub cert: Option<String>,
    /// A PEM file with the certificate's private key.
    pub key: Option<String>,
}

/// The listener for metrics and probes.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Admin {
    /// The address at which metrics and probes are served. The default is `127.0.0.1:8401`.
    pub listen: Option<String>,
    /// Maps a probe's name to a path of your app. `GET /app/NAME` on the admin listener answers with the
    /// status that the app gives for that path.
    pub app_probes: IndexMap<String, String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["token"]))]
pub struct Control {
    /// The address of the control API. The default is `127.0.0.1:8402`.
    pub listen: Option<String>,
    /// The bearer token that callers of the control API must send. It needs 16 characters or more.
    pub token: Option<Secret>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["proxy"]))]
pub struct Decision {
    /// The address at which that proxy asks. The default is `127.0.0.1:8403`.
    pub listen: Option<String>,
    /// The proxy that asks: `nginx`, `traefik`, `caddy` or `envoy`.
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

/// Where traces go, and how many requests are traced.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Tracing {
    /// The URL of a collector that takes OTLP over HTTP. The default is `http://localhost:4318`.
    pub endpoint: Option<String>,
    /// The share of requests that are traced, from 0 to 1. The default is `1`.
    #[schemars(with = "Option<f64>")]
    pub sample: Option<serde_json::Value>,
    /// The name of the service in its traces. The default is `reftoken`.
    pub service_name: Option<String>,
    /// Headers to send to the collector, such as its API key.
    pub headers: IndexMap<String, String>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    /// The least severe messages that are logged: `error`, `warn`, `info`, `debug` or `trace`.
    pub level: Level,
    /// The format of log lines: `json` or `text`.
    pub format: Format,
    /// Logs one line for each request, whatever `log.level` is.
    pub access: bool,
    /// How many bytes of each request and response body go in the request's log line, with secrets masked.
    /// The most is 64KiB.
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
    /// How long a client has for its TLS handshake, for its first request, and for finishing any request head
    /// that it has begun.
    pub header: TimeSpan,
    /// How long a client may keep a connection open with no request, or go without reading its response.
    pub idle: TimeSpan,
    /// How long the gateway waits for a new connection to the app.
    pub connect: TimeSpan,
    /// How long the app has to begin its response. The time counts from the last progress of the request's
    /// body.
    pub response: TimeSpan,
    /// How long the gateway keeps an unused connection to the app. Keep it below the app's own keep-alive
    /// timeout.
    pub upstream_idle: TimeSpan,
    /// How long the gateway goes on accepting connections after SIGTERM.
    pub drain_delay: TimeSpan,
    /// How long requests have to finish once the gateway has stopped accepting connections.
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
    /// The largest size of a request's first line and headers together.
    pub header_size: Size,
    /// The most headers that a request may have, up to 10,000. HTTP/2 requests are held to this limit only if
    /// you set it. The default is `100`.
    pub header_count: Option<usize>,
    /// The largest JWT, and the largest token that the app may store in a session.
    pub token_size: Size,
    /// The most client connections that may be open at once, WebSockets included.
    pub connections: usize,
    /// A rate limit by client address for the gateway's own endpoints under `/.reftoken/`.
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
    /// The store to use: `memory://`, `sqlite://PATH`, `redis://HOST:PORT/DB`,
    /// `redis+sentinel://HOST:PORT,HOST:PORT/NAME` or `redis+cluster://HOST:PORT,HOST:PORT`. Write `rediss`
    /// in place of `redis` for TLS.
    pub url: String,
    /// The secrets that encrypt the stored records. SQLite and Redis need at least one. Each is 32 or more
    /// random bytes in base64. New records are encrypted with the first secret, and any listed secret can
    /// decrypt.
    pub secrets: Vec<Secret>,
    /// The text with which every Redis key starts.
    pub prefix: String,
    /// How long the gateway waits for one operation of the store.
    pub timeout: TimeSpan,
    /// How long the gateway uses a cached record before it asks SQLite or Redis again. `0s` turns the cache
    /// off.
    pub cache_ttl: TimeSpan,
    /// The size of the memory store. With SQLite or Redis, it is the size of the cache.
    pub max_memory: Size,
    /// The Redis user. You may put it in the URL instead.
    pub username: Option<String>,
    /// The Redis password. You may put it in the URL instead.
    pub password: Option<Secret>,
    /// The password for the Redis Sentinels.
    pub sentinel_password: Option<Secret>,
    /// A PEM file of the CAs that verify Redis. The default is the system's CAs.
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
