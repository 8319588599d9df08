{{- $gateway := include "reftoken.gateway" . | fromJson -}}
{{- $scheme := include "reftoken-sidecar.scheme" $gateway -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "reftoken.metadata" (list . "" dict) | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  {{- with .Values.service.externalTrafficPolicy }}
  externalTrafficPolicy: {{ . }}
  {{- end }}
  selector:
    {{- include "reftoken.selectorLabels" . | nindent 4 }}
  ports:
    - name: {{ $scheme }}
      appProtocol: {{ .Values.service.appProtocol | default (include "reftoken-sidecar.appProtocol" $gateway) | quote }}
      port: {{ include "reftoken.servicePort" . }}
      {{- /* A number, which does not depend on the cluster looking for port names in init containers. */}}
      targetPort: {{ include "reftoken-sidecar.port" $gateway }}
    {{- if $gateway.alone }}
    - name: http-decision
      appProtocol: http
      port: {{ include "reftoken-sidecar.decisionPort" $gateway }}
      targetPort: {{ include "reftoken-sidecar.decisionPort" $gateway }}
    {{- end }}
