{{/*
Every public template of this chart takes one dict:

  name         the start of the ConfigMap's and the claim's names
  values       values shaped like this chart's values.yaml
  appPort      the port of the app on 127.0.0.1
  replicas     the most pods that can run at once
  kubeVersion  .Capabilities.KubeVersion.Version
  labels       optional, for the ConfigMap and the claim
  namespace    optional, likewise
  alone        optional; set when the pod has no app, and the gateway only decides for another proxy
*/}}

{{/* The ConfigMap with the configuration and `files`. */}}
{{- define "reftoken-sidecar.configMap" -}}
{{- include "reftoken-sidecar.check" . -}}
{{- $config := include "reftoken-sidecar.config" . | fromJson -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ .name }}-gateway
  {{- include "reftoken-sidecar.metadata" . }}
data:
  reftoken.yaml: |
    {{- toYaml $config | nindent 4 }}
  {{- range $name, $text := .values.files }}
  {{ toJson $name }}: {{ toJson $text }}
  {{- end }}
{{- end }}

{{/* A pod annotation that changes with the settings that a reload cannot change, and with no others. */}}
{{- define "reftoken-sidecar.podAnnotations" -}}
{{- $config := include "reftoken-sidecar.config" . | fromJson -}}
{{- $store := $config.store | default dict -}}
{{- $fixed := dict
  "listen" $config.listen
  "admin.listen" $config.admin.listen
  "workers" $config.workers
  "log.format" (($config.log | default dict).format | default "json")
  "store.url" ($store.url | default "memory://")
  "store.prefix" ($store.prefix | default "reftoken")
-}}
{{- with $config.decision }}
  {{- $_ := set $fixed "decision.listen" (.listen | default "127.0.0.1:8403") }}
{{- end }}
{{- with $config.control }}
  {{- $_ := set $fixed "control.listen" (.listen | default "127.0.0.1:8402") }}
{{- end }}
{{- if eq (include "reftoken-sidecar.storeKind" .) "memory" }}
  {{- $_ := set $fixed "store.max_memory" ($store.max_memory | default "128MiB") }}
{{- end -}}
checksum/reftoken-restart: {{ toJson $fixed | sha256sum | quote }}
{{- end }}

{{/* `config` with what a pod needs filled in, as JSON. */}}
{{- define "reftoken-sidecar.config" -}}
{{- $config := deepCopy (.values.config | default dict) -}}
{{- $_ := set $config "listen" ($config.listen | default "0.0.0.0:8400") -}}
{{- $_ = set $config "admin" ($config.admin | default dict) -}}
{{- $_ = set $config.admin "listen" ($config.admin.listen | default "0.0.0.0:8401") -}}
{{- if .alone }}
  {{- $_ = set $config.decision "listen" ($config.decision.listen | default "0.0.0.0:8403") }}
{{- else }}
  {{- /* From the pod's environment, so that old pods keep their port while a rollout changes it. */}}
  {{- $_ = set $config "upstream" ($config.upstream | default "http://127.0.0.1:${APP_PORT}") }}
{{- end }}
{{- if .values.tls.secretName }}
  {{- $files := dict "cert" "/etc/reftoken/tls/tls.crt" "key" "/etc/reftoken/tls/tls.key" }}
  {{- $_ = set $config "tls" (merge ($config.tls | default dict) $files) }}
{{- end }}
{{- /* With no CPU limit the gateway would start a worker for every core of the node. */ -}}
{{- $limits := (.values.sidecar.resources | default dict).limits | default dict -}}
{{- if not (or $limits.cpu (hasKey $config "workers")) }}
  {{- $_ = set $config "workers" 2 }}
{{- end }}
{{- if not .values.sidecar.native }}
  {{- $_ = set $config "timeouts" ($config.timeouts | default dict) }}
  {{- if kindIs "invalid" $config.timeouts.drain_delay }}
    {{- $_ = set $config.timeouts "drain_delay" (printf "%ds" (int .values.shutdown.delaySeconds)) }}
  {{- end }}
{{- end }}
{{- toJson $config }}
{{- end }}

{{/* The port that clients use: a Service's targetPort. */}}
{{- define "reftoken-sidecar.port" -}}
{{- $config := include "reftoken-sidecar.config" . | fromJson -}}
{{- include "reftoken-sidecar.portOf" (list "listen" $config.listen) }}
{{- end }}

{{/* The port of metrics and probes. */}}
{{- define "reftoken-sidecar.adminPort" -}}
{{- $config := include "reftoken-sidecar.config" . | fromJson -}}
{{- include "reftoken-sidecar.portOf" (list "admin.listen" $config.admin.listen) }}
{{- end }}

{{/* The port of the control API, or nothing when that is off. */}}
{{- define "reftoken-sidecar.controlPort" -}}
{{- with (.values.config | default dict).control }}
  {{- include "reftoken-sidecar.portOf" (list "control.listen" (.listen | default "127.0.0.1:8402")) }}
{{- end }}
{{- end }}

{{/* The port for another proxy's checks, or nothing when that is off. */}}
{{- define "reftoken-sidecar.decisionPort" -}}
{{- with (.values.config | default dict).decision }}
  {{- include "reftoken-sidecar.portOf" (list "decision.listen" (.listen | default "0.0.0.0:8403")) }}
{{- end }}
{{- end }}

{{/* https or http. */}}
{{- define "reftoken-sidecar.scheme" -}}
{{- if (include "reftoken-sidecar.config" . | fromJson).tls }}https{{ else }}http{{ end }}
{{- end }}

{{/*
A Service's appProtocol. A mesh or a gateway in front speaks only HTTP/1.1 to a port that says http,
which gRPC cannot cross, and finds no HTTP at all behind a PROXY protocol header.
*/}}
{{- define "reftoken-sidecar.appProtocol" -}}
{{- $config := include "reftoken-sidecar.config" . | fromJson -}}
{{- $protocol := include "reftoken-sidecar.scheme" . -}}
{{- $routes := $config.routes | default list -}}
{{- range append (kindIs "slice" $routes | ternary $routes (list $routes)) $config }}
  {{- $upstream := include "reftoken-sidecar.expand" (list $ (.upstream | default "")) }}
  {{- if and (eq $protocol "http") (hasPrefix "h2c://" $upstream) }}
    {{- $protocol = "kubernetes.io/h2c" }}
  {{- end }}
{{- end }}
{{- if has (toString $config.proxy_protocol | lower) (list "true" "yes" "on") }}tcp{{ else }}{{ $protocol }}{{ end }}
{{- end }}

{{/* Internal. Takes (list KEY ADDRESS). */}}
{{- define "reftoken-sidecar.portOf" -}}
{{- $port := last . | toString | trim | regexFind ":[0-9]+$" | trimPrefix ":" | atoi -}}
{{- if or (lt $port 1) (gt $port 65535) }}
  {{- fail (printf "config.%s must end in a port number, like 0.0.0.0:8400, because the manifests need it" (first .)) }}
{{- end }}
{{- $port }}
{{- end }}

{{/* Internal. Takes (list GATEWAY TEXT), and replaces each ${NAME} that sidecar.env spells out. */}}
{{- define "reftoken-sidecar.expand" -}}
{{- $text := last . | toString -}}
{{- range reverse ((first .).values.sidecar.env | default list) }}
  {{- if hasKey . "value" }}
    {{- $text = replace (printf "${%s}" .name) (toString .value) $text }}
  {{- end }}
{{- end }}
{{- trim $text }}
{{- end }}

{{/* Internal. */}}
{{- define "reftoken-sidecar.metadata" -}}
{{- with .namespace }}
  namespace: {{ quote . }}
{{- end }}
{{- with .labels }}
  labels:
    {{- toYaml . | nindent 4 }}
{{- end }}
{{- end }}
