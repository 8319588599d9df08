image: registry.example/shop:1.0
replicas: 1

reftoken-sidecar:
  image:
    repository: registry.example/reftoken
  config:
    admin:
      app_probes: {ready: /health}
