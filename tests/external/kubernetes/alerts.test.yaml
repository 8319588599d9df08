# For `promtool test rules`. Time starts at 0, with one sample a minute.
# Each case reads ALERTS, so it also shows that no other alert fires.
rule_files:
  - ../../../helm/reftoken/monitoring/alerts.yaml

tests:
  - name: lasting store errors fire and then clear, and a single one does not fire
    interval: 1m
    input_series:
      - {series: 'reftoken_store_errors_total{job="down", instance="a"}', values: 0+3x15 45x15}
      - {series: 'reftoken_store_errors_total{job="down", instance="b"}', values: 0x30}
      - {series: 'reftoken_store_errors_total{job="blip", instance="c"}', values: 0x3 1x27}
    promql_expr_test:
      - expr: &fired count by (alertname, job, issuer) (last_over_time(ALERTS{alertstate="firing"}[3h]))
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="ReftokenStoreErrors", job="down"}', value: 1}
      - {expr: ALERTS, eval_time: 20m, exp_samples: []}

  - name: a full store fires, and other refusals do not
    interval: 1m
    input_series:
      - {series: 'reftoken_rejections_total{job="full", reason="store_full"}', values: 1+1x15}
      - {series: 'reftoken_rejections_total{job="fine", reason="token_missing"}', values: 1+100x15}
    promql_expr_test:
      - expr: *fired
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="ReftokenStoreFull", job="full"}', value: 1}

  - name: a provider that keeps failing fires
    interval: 1m
    input_series:
      - {series: 'reftoken_rejections_total{job="down", reason="provider_unavailable"}', values: 1+1x15}
      - {series: 'reftoken_rejections_total{job="blip", reason="provider_unavailable"}', values: 0x3 1x12}
    promql_expr_test:
      - expr: *fired
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="ReftokenProviderUnavailable", job="down"}', value: 1}

  - name: a Redis that evicts fires
    interval: 1m
    input_series:
      - {series: 'reftoken_store_eviction_enabled{job="lru"}', values: 1x20}
      - {series: 'reftoken_store_eviction_enabled{job="fine"}', values: 0x20}
    promql_expr_test:
      - expr: *fired
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="ReftokenStoreEvicts", job="lru"}', value: 1}

  - name: keys are stale after an hour of failures, but not when local, removed or seldom refreshed
    interval: 1m
    input_series:
      - {series: 'reftoken_jwks_age_seconds{job="shop", issuer="down"}', values: 0+60x80}
      - {series: 'reftoken_jwks_fetches_total{job="shop", issuer="down", result="failure"}', values: 0+6x80}
      - {series: 'reftoken_jwks_fetches_total{job="shop", issuer="down", result="success"}', values: 1x80}
      - {series: 'reftoken_jwks_age_seconds{job="shop", issuer="self"}', values: 0+60x80}
      - {series: 'reftoken_jwks_age_seconds{job="shop", issuer="seldom"}', values: 0+60x80}
      - {series: 'reftoken_jwks_fetches_total{job="shop", issuer="seldom", result="failure"}', values: 2x80}
      - {series: 'reftoken_jwks_age_seconds{job="shop", issuer="local"}', values: 0x80}
      - {series: 'reftoken_jwks_age_seconds{job="shop", issuer="removed"}', values: NaN+0x80}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 60m, exp_samples: []}
      - expr: *fired
        eval_time: 80m
        exp_samples:
          - {labels: '{alertname="ReftokenKeysStale", job="shop", issuer="down"}', value: 1}
          - {labels: '{alertname="ReftokenKeysStale", job="shop", issuer="self"}', value: 1}

  - name: one pod with no keys fires, but not while it starts, nor for a removed issuer
    interval: 1m
    input_series:
      - {series: 'reftoken_jwks_keys{job="shop", instance="a", issuer="down"}', values: 0x10}
      - {series: 'reftoken_jwks_keys{job="shop", instance="b", issuer="down"}', values: 2x10}
      - {series: 'reftoken_jwks_keys{job="shop", instance="a", issuer="slow"}', values: 0x2 2x8}
      - {series: 'reftoken_jwks_keys{job="shop", instance="a", issuer="removed"}', values: NaN+0x10}
    promql_expr_test:
      - expr: *fired
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="ReftokenKeysMissing", job="shop", issuer="down"}', value: 1}
    alert_rule_test:
      - alertname: ReftokenKeysMissing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {job: shop, issuer: down, severity: critical}
            exp_annotations:
              summary: "shop: issuer down has no usable keys"
              description: Its tokens get 503, and new pods do not become ready. The gateway's log says why.

  - name: certificates with 15, 13 and 1 days left, one that has expired, and none
    interval: 1m
    input_series:
      - {series: 'reftoken_tls_certificate_expiry_timestamp_seconds{job="15d"}', values: 1296000x20}
      - {series: 'reftoken_tls_certificate_expiry_timestamp_seconds{job="13d", instance="a"}', values: 1123200x20}
      - {series: 'reftoken_tls_certificate_expiry_timestamp_seconds{job="13d", instance="b"}', values: 7776000x20}
      - {series: 'reftoken_tls_certificate_expiry_timestamp_seconds{job="1d"}', values: 86400x20}
      - {series: 'reftoken_tls_certificate_expiry_timestamp_seconds{job="expired"}', values: 1x20}
      - {series: 'reftoken_tls_certificate_expiry_timestamp_seconds{job="none"}', values: NaN+0x20}
    promql_expr_test:
      - expr: *fired
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="ReftokenCertificateExpiring", job="13d"}', value: 1}
          - {labels: '{alertname="ReftokenCertificateExpiring", job="1d"}', value: 1}
          - {labels: '{alertname="ReftokenCertificateExpiring", job="expired"}', value: 1}
          - {labels: '{alertname="ReftokenCertificateExpiryImminent", job="1d"}', value: 1}
          - {labels: '{alertname="ReftokenCertificateExpiryImminent", job="expired"}', value: 1}

  - name: a reload that keeps failing fires until it is mended, and one that failed once does not
    interval: 1m
    input_series:
      - {series: 'reftoken_config_reloads_total{job="broken", result="failure"}', values: 0+1x15 15x15}
      - {series: 'reftoken_config_reloads_total{job="once", result="failure"}', values: 0x3 1x27}
      - {series: 'reftoken_config_reloads_total{job="busy", result="success"}', values: 0+1x30}
    promql_expr_test:
      - expr: *fired
        eval_time: 30m
        exp_samples:
          - {labels: '{alertname="ReftokenReloadFailing", job="broken"}', value: 1}
      - {expr: ALERTS, eval_time: 21m, exp_samples: []}

  - name: 6% of 5xx fires, and 4%, many 4xx or no traffic do not
    interval: 1m
    input_series:
      - {series: 'reftoken_requests_total{job="bad", status="200"}', values: 0+94x20}
      - {series: 'reftoken_requests_total{job="bad", status="500"}', values: 0+3x20}
      - {series: 'reftoken_requests_total{job="bad", status="503"}', values: 0+3x20}
      - {series: 'reftoken_requests_total{job="fine", status="401"}', values: 0+96x20}
      - {series: 'reftoken_requests_total{job="fine", status="502"}', values: 0+4x20}
      - {series: 'reftoken_requests_total{job="idle", status="500"}', values: 7x20}
    promql_expr_test:
      - expr: *fired
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="ReftokenServerErrors", job="bad"}', value: 1}
