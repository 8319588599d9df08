# reftoken's configuration. Only `upstream` is required. The values that are set below are the
# defaults, and what is commented out is off. docs/configuration.md is the reference.
#
#   reftoken check --config config.example.yaml
#   reftoken serve --config config.example.yaml
#
# In any string, ${NAME} reads the environment and ${file:PATH} reads a file.
# Relative paths start at this file's folder.

listen: 127.0.0.1:8400
upstream: http://127.0.0.1:3000 # your app; also https://, h2c:// and unix://

# Without `tls` the gateway speaks plain HTTP/1.1 and h2c.
# tls:
#   cert: tls.crt
#   key: tls.key

trusted_proxies: [] # CIDRs whose X-Forwarded-* headers are believed
proxy_protocol: false # true: those peers must begin with a PROXY header
trusted_origins: [] # other origins that may send cookie-authenticated writes
preserve_header_case: false
# error_page: error.html # what a browser gets for a refusal

admin:
  listen: 127.0.0.1:8401 # /metrics, /healthz and /readyz

# The API for revoking sessions and for issuing tokens and links.
# control:
#   listen: 127.0.0.1:8402
#   token: ${CONTROL_TOKEN}

log:
  level: info
  format: json # or text
  access: true # one line for each request
  bodies: 0 # bytes of each body to log, with secrets masked

timeouts:
  header: 10s # for a TLS handshake, or a request's head
  idle: 75s # for a client that sends or reads nothing
  connect: 2s # to the app
  response: 60s # for the head of the app's response; streams may last
  upstream_idle: 1s # keep it below the app's own keep-alive time
  drain_delay: 0s # after SIGTERM, go on accepting for this long
  drain: 25s # and then give requests this long to finish

limits:
  header_size: 64KiB
  token_size: 32KiB
  connections: 10000

store:
  url: memory:// # one process only; see docs/stores.md for SQLite and Redis
  max_memory: 128MiB
  timeout: 500ms
  cache_ttl: 5s

sessions:
  user:
    real_header: Reftoken-Real-Token # where the app gets the real token
    header:
      name: Reftoken-Ref-Token # where the client holds the reference
      set_by: Reftoken-Set # the response header with which the app logs in
    cookie:
      name: reftoken
      set_by: Reftoken-Set-Cookie
      path: /
      secure: true
      http_only: true
      same_site: lax
      partitioned: false
    ttl: 3h
    max_ttl: 30d
    idle_timeout: 0s # off

# Bearer JWTs of an identity provider, with keys found by OIDC discovery.
# issuers:
#   idp:
#     issuer: https://idp.example
#     audiences: [orders]
#     # These two keys also log browsers in there, on routes that say `login: idp`.
#     client: {id: shop, secret: "${CLIENT_SECRET}"}
#     login: {allow: {email_domains: [shop.example]}}

# Where browsers reach the gateway. `login` needs it.
# public_url:
#   - https://shop.example

# Claims that the app gets as headers.
# claim_headers:
#   X-User: sub
#   X-Roles: /realm_access/roles

# With no routes and no issuers every request passes, with or without a session. With either, a
# request needs a credential unless its route says otherwise. The first match wins.
# routes:
#   - {path: /assets, auth: none}
#   - {path: /login, auth: optional}
#   - path: /admin
#     require: {claims: {role: [admin]}}
#     redirect: /login?next={target}
#   - path: /
#     login: idp
#     rate_limit: {requests: 1000, per: 1m, by: subject}

# The gateway's own access and refresh tokens, under keys that it makes and rotates.
# signing:
#   issuer: https://orders.example
#   audience: orders
