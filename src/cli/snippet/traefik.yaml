# Made by `reftoken snippet`. Make it again whenever the gateway's headers or endpoints change.
# It is a dynamic configuration, for Traefik's file provider.
http:
  routers:
    reftoken-gateway:
      rule: >-
        PathPrefix(`/.reftoken/`)
        || Path(`<path>`)
      priority: 10000
      middlewares: [reftoken-clean]
      service: reftoken-gateway
    reftoken-app:
      rule: PathPrefix(`/`)
      middlewares: [reftoken-clean, reftoken-check, reftoken-hide]
      service: reftoken-app
  middlewares:
    # The gateway believes a trusted proxy's request id, so the client's must not reach it.
    reftoken-clean:
      headers: {customRequestHeaders: {X-Request-Id: ""}}
    reftoken-check:
      forwardAuth:
        address: "http://<decision>/"
        trustForwardHeader: false
        maxResponseBodySize: 4194304
        # Traefik removes every request header that matches, and then copies the gateway's.
        # X-Forwarded-For is left to Traefik, in its usual spelling alone.
        authResponseHeadersRegex: '(?i)^(<spellings>|reftoken[^a-z0-9].*|forwarded|x.real.ip|x.original.url|x[^a-z0-9-]forwarded.*|x.forwarded[^a-z0-9-].*|x-forwarded-([^f].*|f[^o].*|fo[^r].*|for.+))$'
    reftoken-hide:
      headers:
        customResponseHeaders:
          reftoken-error: ""
          <hidden>: ""
  services:
    reftoken-gateway:
      loadBalancer: {servers: [{url: "http://<gateway>"}]}
    reftoken-app:
      loadBalancer: {servers: [{url: "http://<app>"}]}
