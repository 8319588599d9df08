# A starting point for reftoken's configuration. Only `upstream` is required. Every other value
# that is set below is the default, and the sections that are commented out are off.
# docs/configuration.md describes every key, including those that are not shown here.
#
#   reftoken check --config config.example.yaml
#   reftoken serve --config config.example.yaml
#
# In any string, ${NAME} reads an environment variable and ${file:PATH} reads a file.
# A relative path starts at this file's folder.

# The address at which clients connect.
listen: 127.0.0.1:8400

# The address of your app. It may also start with https://, h2c:// or unix://.
upstream: http://127.0.0.1:3000

# Turns on TLS. Without this section, the gateway speaks HTTP/1.1 and HTTP/2 without encryption.
# tls:
#   cert: tls.crt
#   key: tls.key

# The addresses or CIDR ranges of proxies in front of the gateway. The gateway believes forwarding
# headers and request ids only from these.
trusted_proxies: []
# Requires each connection from those proxies to begin with a PROXY protocol header.
proxy_protocol: false
# Other origins whose pages may send writes with the user's cookie, and may read refusals.
trusted_origins: []
# Keeps the case of header names, where both the client and the app speak HTTP/1.1.
preserve_header_case: false

# An HTML file that a browser gets when its request is refused.
# error_page: error.html

# Where the gateway keeps sessions. The memory store loses them at a restart. docs/stores.md shows
# how to use SQLite or Redis instead.
store:
  url: memory://
  # The size of the memory store. With SQLite or Redis, it is the size of the cache.
  max_memory: 128MiB
  # How long the gateway waits for one operation of the store.
  timeout: 500ms
  # How long the gateway uses a cached record before it asks SQLite or Redis again.
  cache_ttl: 5s

# In a session, the client holds only a random value, the reference. The gateway swaps it for the
# real token, which is whatever your app stored at login, such as {"sub":"ann"}.
# Each entry here is a session rule, which has the settings for one kind of session.
sessions:
  user:
    # The request header in which the app gets the real token.
    real_header: Reftoken-Real-Token
    header:
      # The header in which the client gets and sends the reference.
      name: Reftoken-Ref-Token
      # The response header with which the app logs in a client that uses the header.
      set_by: Reftoken-Set
    cookie:
      # The name of the cookie that holds the reference.
      name: reftoken
      # The response header with which the app logs in a client that uses the cookie.
      set_by: Reftoken-Set-Cookie
      # These five keys are the cookie's attributes.
      path: /
      secure: true
      http_only: true
      same_site: lax
      partitioned: false
    # How long a session lasts if the app does not ask for a lifetime.
    ttl: 3h
    # The longest lifetime that the app may ask for.
    max_ttl: 30d
    # Ends a session that has not been used for this long. 0s turns that off.
    idle_timeout: 0s

# The identity providers and other services whose tokens the gateway accepts. The gateway finds
# this one's keys by OpenID Connect discovery.
# issuers:
#   idp:
#     issuer: https://idp.example
#     # A token must be meant for one of these audiences.
#     audiences: [orders]
#     # With these two keys, browsers can also log in there, on routes that say `login: idp`.
#     client: {id: shop, secret: "${CLIENT_SECRET}"}
#     login: {allow: {email_domains: [shop.example]}}

# The origins at which browsers reach the gateway. Logging in with a provider needs this key.
# public_url:
#   - https://shop.example

# Maps the name of a header to the claim that the app gets in it.
# claim_headers:
#   X-User: sub
#   X-Roles: /realm_access/roles

# What requests need in order to pass. The first route that matches is used.
# With neither routes nor issuers, every request passes, with or without a session. Once you add
# either, a request needs a credential unless its route says otherwise.
# routes:
#   - {path: /assets, auth: none}
#   - {path: /login, auth: optional}
#   - path: /admin
#     require: {claims: {role: [admin]}}
#     redirect: /login?next={target}
#   - path: /
#     login: idp
#     rate_limit: {requests: 1000, per: 1m, by: subject}

# Has the gateway issue access and refresh tokens of its own. It makes and rotates the keys.
# signing:
#   issuer: https://orders.example
#   audience: orders

# Turns on the control API, which revokes sessions and issues tokens.
# control:
#   listen: 127.0.0.1:8402
#   token: ${CONTROL_TOKEN}

admin:
  # The address at which metrics and probes are served: /metrics, /healthz and /readyz.
  listen: 127.0.0.1:8401

log:
  # The least severe messages that are logged: error, warn, info, debug or trace.
  level: info
  # The format of log lines: json or text.
  format: json
  # Logs one line for each request.
  access: true
  # How many bytes of each request and response body go in that line, with secrets masked.
  bodies: 0

# Exports OpenTelemetry traces to a collector that takes OTLP over HTTP.
# tracing:
#   endpoint: http://localhost:4318
#   sample: 1

timeouts:
  # How long a client has for its TLS handshake, and for a request's first line and headers.
  header: 10s
  # How long a client may keep a connection open with no request, or go without reading.
  idle: 75s
  # How long the gateway waits for a new connection to the app.
  connect: 2s
  # How long the app has to begin its response.
  response: 60s
  # How long the gateway keeps an unused connection to the app. Keep it below the app's own
  # keep-alive timeout.
  upstream_idle: 1s
  # How long the gateway goes on accepting connections after SIGTERM.
  drain_delay: 0s
  # How long requests have to finish once the gateway has stopped accepting connections.
  drain: 25s

limits:
  # The largest size of a request's first line and headers together.
  header_size: 64KiB
  # The largest JWT, and the largest token that the app may store in a session.
  token_size: 32KiB
  # The most client connections that may be open at once, WebSockets included.
  connections: 10000
