{{- if .Values.serviceMonitor.enabled -}}
{{- $monitor := .Values.serviceMonitor -}}
{{- $port := include "reftoken-sidecar.adminPort" (include "reftoken.gateway" . | fromJson) -}}
{{- /* A Service of its own, so that a load balancer before the main one never exposes this port. */ -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "reftoken.metadata" (list . "-metrics" (dict "app.kubernetes.io/component" "metrics")) | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "reftoken.selectorLabels" . | nindent 4 }}
  ports:
    - name: metrics
      port: {{ $port }}
      targetPort: {{ $port }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "reftoken.metadata" (list . "" $monitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "reftoken.selectorLabels" . | nindent 6 }}
      app.kubernetes.io/component: metrics
  endpoints:
    - port: metrics
      path: /metrics
      {{- range $key := list "interval" "scrapeTimeout" "relabelings" "metricRelabelings" }}
      {{- with get $monitor $key }}
      {{- dict $key . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
{{- end }}
