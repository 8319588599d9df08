# app.image and image.repository are required. docs/kubernetes.md is the guide.

replicaCount: 1 # more than one needs a Redis in config.store.url

app:
  image: ""
  port: 8080 # have the app listen on 127.0.0.1, so that only the gateway reaches it
  pullPolicy: IfNotPresent
  command: []
  args: []
  env: []
  envFrom: []
  volumeMounts: [] # /tmp is an emptyDir unless one of these is mounted there
  resources:
    requests:
      cpu: 100m
      memory: 128Mi
  securityContext:
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities:
      drop: [ALL]
  # config.admin.app_probes named startup, ready and live become these three. Set timing here,
  # or a whole probe of your own, such as an exec.
  startupProbe: {}
  readinessProbe: {}
  livenessProbe: {}

# The gateway's image. None is published: build the Dockerfile and push it to your registry.
image:
  repository: ""
  tag: "0.2.0"
  digest: "" # sha256:...; outranks the tag
  pullPolicy: IfNotPresent

tls:
  secretName: "" # a kubernetes.io/tls Secret; empty: plain HTTP

# The gateway's own configuration. The chart fills in listen, admin.listen, upstream, tls and
# workers where they are left out. Secrets must be ${NAME} or ${file:PATH}.
config: {}

# Public files beside the configuration, by name, such as a CA or a key set.
files: {}

sidecar:
  native: true # false: a plain container, as Kubernetes before 1.29 needs
  env: [] # for ${NAME}
  envFrom: []
  secrets: [] # names of Secrets, each mounted at /etc/reftoken/secrets/NAME
  volumeMounts: []
  resources:
    requests:
      cpu: 50m
      memory: 64Mi
    limits:
      # A full store (128 MiB), a password check (128 MiB) and 10,000 connections (400 MB).
      memory: 768Mi
  securityContext:
    runAsNonRoot: true
    allowPrivilegeEscalation: false
    readOnlyRootFilesystem: true
    capabilities:
      drop: [ALL]
    seccompProfile:
      type: RuntimeDefault
  # Timing only: the paths are /healthz, /readyz and /healthz.
  startupProbe: {periodSeconds: 1, timeoutSeconds: 1, failureThreshold: 30}
  readinessProbe: {periodSeconds: 2, timeoutSeconds: 2, failureThreshold: 3}
  livenessProbe: {periodSeconds: 10, timeoutSeconds: 5, failureThreshold: 3}

shutdown:
  delaySeconds: 5 # the pod goes on serving while load balancers drop it
  appSeconds: 30 # the app's own drain, from its SIGTERM
  gracePeriodSeconds: 0 # 0: as long as the delay and both drains need

# The volume at /var/lib/reftoken, used only when the SQLite store is there.
persistence:
  existingClaim: "" # empty: a new claim, which uninstalling keeps
  size: 1Gi
  storageClassName: "" # empty: the cluster's default

service:
  type: ClusterIP
  port: 0 # 0: 443 with TLS, else 80
  appProtocol: "" # "": https with TLS, kubernetes.io/h2c before an h2c:// app, tcp with proxy_protocol, else http
  externalTrafficPolicy: "" # Local keeps the client's address behind a LoadBalancer or NodePort
  annotations: {}

nameOverride: ""
fullnameOverride: ""
imagePullSecrets: []
serviceAccountName: ""
automountServiceAccountToken: false
podAnnotations: {}
podLabels: {}
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
volumes: []
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []
priorityClassName: ""

# A cert-manager Certificate, kept in tls.secretName or else in FULLNAME-tls.
certificate:
  enabled: false
  issuerRef: {} # like {name: my-ca, kind: ClusterIssuer}
  dnsNames: [] # empty: the Service's names inside the cluster
  duration: ""
  renewBefore: ""

autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 5
  cpuUtilization: 80 # percent of the pod's requests; 0: only `metrics`
  metrics: []
  behavior: {}

podDisruptionBudget:
  enabled: false
  maxUnavailable: 1
  minAvailable: "" # outranks maxUnavailable

# Closes every port but the gateway's. The lists ending in "from" hold NetworkPolicy peers.
networkPolicy:
  enabled: false
  from: [] # empty: anyone
  metricsFrom: [] # empty: nobody
  controlFrom: [] # empty: nobody
  egress: [] # NetworkPolicy rules; empty: no limit

# Also adds a headless Service, FULLNAME-metrics, for Prometheus to find the pods by.
serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s
  scrapeTimeout: 10s
  relabelings: []
  metricRelabelings: []

# monitoring/alerts.yaml, narrowed to this release.
prometheusRule:
  enabled: false
  labels: {}
  alertLabels: {} # added to every alert
  disabled: [] # names of alerts to leave out
  selector: "" # PromQL matchers; empty: the job and namespace that the ServiceMonitor gives

# monitoring/dashboard.json in a ConfigMap. It shows all releases, so enable it in one.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
  annotations: {}
