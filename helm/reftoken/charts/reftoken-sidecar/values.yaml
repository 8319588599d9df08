# A chart that depends on this one sets these under `reftoken-sidecar`. See docs/kubernetes.md.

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
