# jwt_authn with a cache as large as reftoken's; the default of 100 would not hold the tokens.
static_resources:
  listeners:
    - address:
        socket_address: {address: 127.0.0.1, port_value: {{port}}}
      filter_chains:
        - transport_socket:
            name: envoy.transport_sockets.tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                alpn_protocols: [h2, http/1.1]
                tls_params: {tls_minimum_protocol_version: TLSv1_3}
                tls_certificates:
                  - certificate_chain: {filename: "{{certificate}}"}
                    private_key: {filename: "{{key}}"}
          filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: gateway
                # Adds X-Forwarded-For and X-Forwarded-Proto. X-Request-Id is added by default.
                use_remote_address: true
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      request_headers_to_add:
                        - header: {key: X-Forwarded-Host, value: "%REQ(:AUTHORITY)%"}
                          append_action: OVERWRITE_IF_EXISTS_OR_ADD
                      routes:
                        - match: {prefix: /}
                          route: {cluster: app}
                http_filters:
                  - name: envoy.filters.http.jwt_authn
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication
                      providers:
                        idp:
                          issuer: "{{issuer}}"
                          audiences: ["{{audience}}"]
                          local_jwks: {filename: "{{issuer_jwks}}"}
                          # Named, so that the query string is not searched as well.
                          from_headers: [{name: Authorization, value_prefix: "Bearer "}]
                          forward: true
                          jwt_cache_config: {jwt_cache_size: 10000}
                      rules:
                        - match: {prefix: /}
                          requires: {provider_name: idp}
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                      dynamic_stats: false
                      suppress_envoy_headers: true
  clusters:
    - name: app
      connect_timeout: 2s
      load_assignment:
        cluster_name: app
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: {address: 127.0.0.1, port_value: {{app_port}}}
