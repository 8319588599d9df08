{{- $gateway := dict
  "name" .Release.Name
  "values" (index .Values "reftoken-sidecar")
  "appPort" 3000
  "replicas" .Values.replicas
  "kubeVersion" .Capabilities.KubeVersion.Version
-}}
{{ include "reftoken-sidecar.configMap" $gateway }}
---
{{ include "reftoken-sidecar.persistentVolumeClaim" $gateway }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}
spec:
  replicas: {{ int .Values.replicas }}
  strategy:
    {{- include "reftoken-sidecar.strategy" $gateway | nindent 4 }}
  selector:
    matchLabels:
      app: {{ .Release.Name }}
  template:
    metadata:
      labels:
        app: {{ .Release.Name }}
      annotations:
        {{- include "reftoken-sidecar.podAnnotations" $gateway | nindent 8 }}
    spec:
      terminationGracePeriodSeconds: {{ include "reftoken-sidecar.gracePeriod" $gateway }}
      securityContext:
        fsGroup: 65532 # lets the gateway write to a SQLite volume
      initContainers:
        {{- include "reftoken-sidecar.container" $gateway | nindent 8 }}
      containers:
        - name: app
          image: {{ .Values.image }}
          {{- include "reftoken-sidecar.appProbes" $gateway | nindent 10 }}
          {{- include "reftoken-sidecar.appLifecycle" $gateway | nindent 10 }}
      volumes:
        {{- include "reftoken-sidecar.volumes" $gateway | nindent 8 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}
spec:
  selector:
    app: {{ .Release.Name }}
  ports:
    - name: {{ include "reftoken-sidecar.scheme" $gateway }}
      appProtocol: {{ include "reftoken-sidecar.appProtocol" $gateway }}
      port: 8400
      targetPort: {{ include "reftoken-sidecar.port" $gateway }}
