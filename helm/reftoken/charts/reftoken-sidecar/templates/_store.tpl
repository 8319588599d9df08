{{/* The claim for the SQLite store. Empty when none is needed. */}}
{{- define "reftoken-sidecar.persistentVolumeClaim" -}}
{{- $persistence := .values.persistence -}}
{{- if and (include "reftoken-sidecar.claimName" .) (not $persistence.existingClaim) -}}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ include "reftoken-sidecar.claimName" . }}
  {{- include "reftoken-sidecar.metadata" . }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with $persistence.storageClassName }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ quote $persistence.size }}
{{- end }}
{{- end }}

{{/* A Deployment's strategy. The old pod must let go of a SQLite volume before the new one starts. */}}
{{- define "reftoken-sidecar.strategy" -}}
{{- if eq (include "reftoken-sidecar.storeKind" .) "sqlite" -}}
type: Recreate
{{- else -}}
type: RollingUpdate
rollingUpdate:
  maxSurge: 25%
  maxUnavailable: 0
{{- end }}
{{- end }}

{{/*
memory, sqlite, redis, or hidden for a URL that only the running gateway can read.
A hidden one passes for Redis, the only store whose URL can hold a secret.
*/}}
{{- define "reftoken-sidecar.storeKind" -}}
{{- $url := include "reftoken-sidecar.storeUrl" . -}}
{{- if regexMatch "^(memory|sqlite|rediss?(\\+[a-z]+)?)://" $url }}
  {{- regexFind "^(memory|sqlite|redis)" $url }}
{{- else if contains "${" $url -}}
  hidden
{{- else }}
  {{- fail "config.store.url is not a store; start it with memory://, sqlite://, redis:// or rediss://" }}
{{- end }}
{{- end }}

{{/* Internal. */}}
{{- define "reftoken-sidecar.storeUrl" -}}
{{- $store := (.values.config | default dict).store | default dict -}}
{{- include "reftoken-sidecar.expand" (list . ($store.url | default "memory://")) }}
{{- end }}

{{/* Internal. Nonempty if the gateway writes anything to its store; `sessions: {}` turns sessions off. */}}
{{- define "reftoken-sidecar.keepsState" -}}
{{- $config := .values.config | default dict -}}
{{- if or (not (kindIs "map" $config.sessions)) $config.sessions $config.signing $config.control }}true{{ end }}
{{- end }}

{{/* Internal. The claim to mount at /var/lib/reftoken, if any. */}}
{{- define "reftoken-sidecar.claimName" -}}
{{- $wanted := hasPrefix "sqlite:///var/lib/reftoken/" (include "reftoken-sidecar.storeUrl" .) -}}
{{- range .values.sidecar.volumeMounts }}
  {{- if eq (clean .mountPath) "/var/lib/reftoken" }}{{ $wanted = false }}{{ end }}
{{- end }}
{{- if $wanted }}
  {{- .values.persistence.existingClaim | default (printf "%s-gateway" .name) }}
{{- end }}
{{- end }}
