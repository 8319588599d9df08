# The gateway of the `request` target: every place for a credential, and routes that readings can confuse.
upstream: http://127.0.0.1:3000
trusted_proxies: [10.0.0.0/8]
claim_headers: {X-User: sub}
issuers:
  idp:
    audiences: any
    secret: a-secret-that-the-fuzzer-does-not-sign-with
    token_from: [{header: Authorization}, {header: X-Token}, {cookie: jwt}, {query: t}]
signing: {issuer: "https://a.example/b", audience: a, keys: [{secret: another-secret-of-thirty-two-bytes}]}
routes:
  - {path: /admin}
  - {path: /é, exact: true}
  - {host: "*.a", methods: [GET], allow_preflight: true, auth: optional}
  - {path: /n, auth: none}
  - {auth: optional}
