# Alert rules for reftoken. Prometheus loads this file as it is, through rule_files.
# The chart's PrometheusRule is made from it, with each job=~".+" narrowed to the release.
groups:
  - name: reftoken
    rules:
      # The window is shorter than `for`, so that one error alone does not fire.
      - alert: ReftokenStoreErrors
        expr: sum by (namespace, job) (rate(reftoken_store_errors_total{job=~".+"}[3m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }}: store operations are failing"
          description: Requests that need the store get 503. The gateway's log has the store's error.

      - alert: ReftokenStoreFull
        expr: sum by (namespace, job) (rate(reftoken_rejections_total{job=~".+", reason="store_full"}[3m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }}: the store is full"
          description: Logins get 503. Give the store more room, or shorten the sessions.

      - alert: ReftokenStoreEvicts
        expr: count by (namespace, job) (reftoken_store_eviction_enabled{job=~".+"} == 1)
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }}: Redis evicts keys when it is full"
          description: That logs users out, and hides sessions from revocation. Set maxmemory-policy to noeviction.

      # Old keys with no failed fetch only mean a long jwks.refresh. The issuer `self` fetches nothing.
      - alert: ReftokenKeysStale
        expr: |
          max by (namespace, job, issuer) (
            reftoken_jwks_age_seconds{job=~".+"} > 3600
            unless ignoring (result)
            increase(reftoken_jwks_fetches_total{job=~".+", result="failure"}[15m]) == 0
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }}: the keys of issuer {{ $labels.issuer }} are stale"
          description: They have not been confirmed for over an hour, so tokens under a new key are refused.

      - alert: ReftokenKeysMissing
        expr: count by (namespace, job, issuer) (reftoken_jwks_keys{job=~".+"} == 0)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }}: issuer {{ $labels.issuer }} has no usable keys"
          description: Its tokens get 503, and new pods do not become ready. The gateway's log says why.

      - alert: ReftokenProviderUnavailable
        expr: sum by (namespace, job) (rate(reftoken_rejections_total{job=~".+", reason="provider_unavailable"}[3m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }}: an identity provider is failing"
          description: Logins, refreshes or introspections get 503. The gateway's log has the provider's answer.

      - alert: ReftokenCertificateExpiring
        expr: |
          min by (namespace, job) (reftoken_tls_certificate_expiry_timestamp_seconds{job=~".+"})
            - time() < 14 * 86400
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }}: the TLS certificate has under 14 days left"
          description: Renew it. If it was renewed, look for a failed reload in the gateway's log.

      - alert: ReftokenCertificateExpiryImminent
        expr: |
          min by (namespace, job) (reftoken_tls_certificate_expiry_timestamp_seconds{job=~".+"})
            - time() < 2 * 86400
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }}: the TLS certificate has under 2 days left, or has expired"
          description: Renew it. If it was renewed, look for a failed reload in the gateway's log.

      # A failed reload is tried again every minute, so this lasts until the fault is mended.
      - alert: ReftokenReloadFailing
        expr: sum by (namespace, job) (increase(reftoken_config_reloads_total{job=~".+", result="failure"}[4m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.job }}: reloads are failing"
          description: The old configuration is in use, and a new pod may not start. The gateway's log names the fault.

      - alert: ReftokenServerErrors
        expr: |
          sum by (namespace, job) (rate(reftoken_requests_total{job=~".+", status=~"5.."}[5m]))
            / sum by (namespace, job) (rate(reftoken_requests_total{job=~".+"}[5m])) > 0.05
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.job }}: over 5% of requests get a 5xx"
          description: Those that reftoken_rejections_total counts are the gateway's, and the rest are the app's.
