{{- if .Values.podDisruptionBudget.enabled -}}
{{- $budget := .Values.podDisruptionBudget -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "reftoken.metadata" (list . "" dict) | nindent 2 }}
spec:
  {{- pick $budget (empty $budget.minAvailable | ternary "maxUnavailable" "minAvailable") | toYaml | nindent 2 }}
  selector:
    matchLabels:
      {{- include "reftoken.selectorLabels" . | nindent 6 }}
{{- end }}
