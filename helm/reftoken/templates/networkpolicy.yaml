{{- if .Values.networkPolicy.enabled -}}
{{- $policy := .Values.networkPolicy -}}
{{- $gateway := include "reftoken.gateway" . | fromJson -}}
{{- if and .Values.serviceMonitor.enabled (not $policy.metricsFrom) }}
  {{- fail "the NetworkPolicy would shut Prometheus out; name its pods or namespace in networkPolicy.metricsFrom" }}
{{- end -}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "reftoken.metadata" (list . "" dict) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "reftoken.selectorLabels" . | nindent 6 }}
  policyTypes: [Ingress{{ if $policy.egress }}, Egress{{ end }}]
  ingress:
    - ports:
        - port: {{ include "reftoken-sidecar.port" $gateway }}
        {{- if $gateway.alone }}
        - port: {{ include "reftoken-sidecar.decisionPort" $gateway }}
        {{- end }}
      {{- with $policy.from }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- with $policy.metricsFrom }}
    - ports:
        - port: {{ include "reftoken-sidecar.adminPort" $gateway }}
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
    {{- with $policy.controlFrom }}
    - ports:
        - port: {{ include "reftoken-sidecar.controlPort" $gateway | required "networkPolicy.controlFrom is set, but the control API is off; add config.control" }}
      from:
        {{- toYaml . | nindent 8 }}
    {{- end }}
  {{- with $policy.egress }}
  egress:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
