# Made by `reftoken snippet`. Make it again whenever the gateway's headers or endpoints change.
# It is a whole bootstrap configuration.
static_resources:
  listeners:
    - address: {socket_address: {address: "<listen host>", port_value: <listen port>}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: reftoken
                use_remote_address: true
                max_request_headers_kb: 96
                upgrade_configs: [{upgrade_type: websocket}]
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      routes:
                        - match: {prefix: /.reftoken/}
                          route: {cluster: reftoken-gateway}
                          request_headers_to_remove: [x-forwarded-host]
                          typed_per_filter_config: &unchecked
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - {match: {path: "<path>"}, route: {cluster: reftoken-gateway}, typed_per_filter_config: *unchecked}
                        - match: {prefix: /}
                          route: {cluster: app, timeout: 0s}
                          request_headers_to_remove: [x-original-url]
                          response_headers_to_remove:
                            - reftoken-error
                            - <hidden>
                http_filters:
                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      status_on_error: {code: ServiceUnavailable}
                      # The gateway must see every header, to name those that Envoy is to remove.
                      allowed_headers: {patterns: [{safe_regex: {regex: ".*"}}]}
                      http_service:
                        server_uri: {uri: "http://<decision>", cluster: reftoken-decision, timeout: 20s}
                        path_prefix: <prefix>
                        authorization_response:
                          allowed_upstream_headers:
                            patterns:
                              - exact: x-forwarded-for
                              - exact: <copied>
                  - name: envoy.filters.http.router
                    typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router}
  clusters:
    - name: reftoken-decision
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: reftoken-decision
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: "<decision host>", port_value: <decision port>}}}}]}]
    - name: reftoken-gateway
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: reftoken-gateway
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: "<gateway host>", port_value: <gateway port>}}}}]}]
    - name: app
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: app
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: "<app host>", port_value: <app port>}}}}]}]
