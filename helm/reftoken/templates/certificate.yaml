{{- if .Values.certificate.enabled -}}
{{- $certificate := .Values.certificate -}}
{{- $name := include "reftoken.fullname" . -}}
{{- $qualified := printf "%s.%s" $name .Release.Namespace -}}
{{- $_ := required "certificate.issuerRef.name is missing: name a cert-manager Issuer or ClusterIssuer" ($certificate.issuerRef | default dict).name -}}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "reftoken.metadata" (list . "" dict) | nindent 2 }}
spec:
  secretName: {{ include "reftoken.tlsSecretName" . | quote }}
  issuerRef:
    {{- toYaml $certificate.issuerRef | nindent 4 }}
  dnsNames:
    {{- $certificate.dnsNames | default (list $name $qualified (print $qualified ".svc") (print $qualified ".svc.cluster.local")) | toYaml | nindent 4 }}
  privateKey:
    algorithm: ECDSA
    size: 256
    encoding: PKCS8
    rotationPolicy: Always
  usages: [digital signature, server auth]
  {{- with $certificate.duration }}
  duration: {{ quote . }}
  {{- end }}
  {{- with $certificate.renewBefore }}
  renewBefore: {{ quote . }}
  {{- end }}
{{- end }}
