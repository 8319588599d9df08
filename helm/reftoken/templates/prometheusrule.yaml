{{- if .Values.prometheusRule.enabled -}}
{{- $settings := .Values.prometheusRule -}}
{{- if not (or $settings.selector .Values.serviceMonitor.enabled) }}
  {{- fail "the alerts would match no series: set serviceMonitor.enabled, or set prometheusRule.selector to the labels that your scrape gives, like job=\"shop\"" }}
{{- end }}
{{- $selector := $settings.selector | default (printf "job=\"%s-metrics\", namespace=%q" (include "reftoken.fullname" .) .Release.Namespace) -}}
{{- $group := (.Files.Get "monitoring/alerts.yaml" | fromYaml).groups | first -}}
{{- $disabled := $settings.disabled | default list -}}
{{- $unknown := $disabled -}}
{{- $rules := list -}}
{{- range $group.rules }}
  {{- $unknown = without $unknown .alert }}
  {{- if not (has .alert $disabled) }}
    {{- $_ := set . "expr" (replace "job=~\".+\"" $selector .expr) }}
    {{- $_ = mergeOverwrite .labels ($settings.alertLabels | default dict) }}
    {{- $rules = append $rules . }}
  {{- end }}
{{- end }}
{{- with $unknown }}
  {{- fail (printf "prometheusRule.disabled names %s, which monitoring/alerts.yaml does not have" (join ", " .)) }}
{{- end -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "reftoken.metadata" (list . "" $settings.labels) | nindent 2 }}
spec:
  groups:
    {{- set $group "rules" $rules | list | toYaml | nindent 4 }}
{{- end }}
