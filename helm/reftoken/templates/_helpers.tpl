{{- define "reftoken.name" -}}
{{- .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* 55 characters leave room for "-metrics" in a Service's name. */}}
{{- define "reftoken.fullname" -}}
{{- .Values.fullnameOverride | default .Release.Name | replace "." "-" | trunc 55 | trimSuffix "-" }}
{{- end }}

{{- define "reftoken.selectorLabels" -}}
app.kubernetes.io/name: {{ include "reftoken.name" . | quote }}
app.kubernetes.io/instance: {{ quote .Release.Name }}
{{- end }}

{{- define "reftoken.labels" -}}
{{ include "reftoken.selectorLabels" . }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* An object's name, namespace and labels. Takes (list ROOT SUFFIX EXTRA_LABELS). */}}
{{- define "reftoken.metadata" -}}
{{- $root := first . -}}
name: {{ print (include "reftoken.fullname" $root) (index . 1) | quote }}
namespace: {{ quote $root.Release.Namespace }}
labels:
  {{- merge (include "reftoken.labels" $root | fromYaml) (last . | default dict) | toYaml | nindent 2 }}
{{- end }}

{{- define "reftoken.tlsSecretName" -}}
{{- if .Values.tls.secretName }}
  {{- .Values.tls.secretName }}
{{- else if .Values.certificate.enabled }}
  {{- include "reftoken.fullname" . }}-tls
{{- end }}
{{- end }}

{{/* Nonempty when the gateway runs with no app, and only decides for another proxy. */}}
{{- define "reftoken.alone" -}}
{{- if and (.Values.config | default dict).decision (not .Values.app.image) }}true{{ end }}
{{- end }}

{{/* The dict that the reftoken-sidecar templates take, as JSON. */}}
{{- define "reftoken.gateway" -}}
{{- $values := pick .Values "image" "config" "files" "sidecar" "shutdown" "persistence" -}}
{{- $_ := set $values "tls" (dict "secretName" (include "reftoken.tlsSecretName" .)) -}}
{{- if include "reftoken.alone" . }}
  {{- $_ = set $values "sidecar" (set (deepCopy .Values.sidecar) "native" false) }}
{{- end -}}
{{- dict
  "alone" (include "reftoken.alone" .)
  "name" (include "reftoken.fullname" .)
  "namespace" .Release.Namespace
  "labels" (include "reftoken.labels" . | fromYaml)
  "values" $values
  "appPort" .Values.app.port
  "replicas" (ternary .Values.autoscaling.maxReplicas .Values.replicaCount .Values.autoscaling.enabled)
  "kubeVersion" .Capabilities.KubeVersion.Version
  | toJson
}}
{{- end }}

{{- define "reftoken.servicePort" -}}
{{- $scheme := include "reftoken-sidecar.scheme" (include "reftoken.gateway" . | fromJson) -}}
{{- int .Values.service.port | default (ternary 443 80 (eq $scheme "https")) }}
{{- end }}

{{/* The probes through the gateway, with the user's timing or handler laid over each. */}}
{{- define "reftoken.appProbes" -}}
{{- $probes := include "reftoken-sidecar.appProbes" (include "reftoken.gateway" . | fromJson) | fromYaml -}}
{{- range $probe, $name := dict "startupProbe" "startup" "readinessProbe" "ready" "livenessProbe" "live" }}
  {{- with get $.Values.app $probe }}
    {{- if or .exec .httpGet .tcpSocket .grpc }}
      {{- $_ := set $probes $probe . }}
    {{- else if hasKey $probes $probe }}
      {{- $_ := mergeOverwrite (get $probes $probe) . }}
    {{- else }}
      {{- fail (printf "app.%s has nothing to probe; set config.admin.app_probes.%s to a path of the app" $probe $name) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- with $probes }}{{ toYaml . }}{{ end }}
{{- end }}
