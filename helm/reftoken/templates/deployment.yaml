{{- $gateway := include "reftoken.gateway" . | fromJson -}}
{{- $app := .Values.app -}}
{{- $needsTmp := not $gateway.alone -}}
{{- range $app.volumeMounts }}
  {{- if eq (clean .mountPath) "/tmp" }}{{ $needsTmp = false }}{{ end }}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "reftoken.metadata" (list . "" dict) | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ int .Values.replicaCount }}
  {{- end }}
  strategy:
    {{- include "reftoken-sidecar.strategy" $gateway | nindent 4 }}
  selector:
    matchLabels:
      {{- include "reftoken.selectorLabels" . | nindent 6 }}
  template:
    metadata:
      {{- /* No chart version here: a new one alone must not roll the pods and empty a memory store. */}}
      labels:
        {{- merge (include "reftoken.selectorLabels" . | fromYaml) (.Values.podLabels | default dict) | toYaml | nindent 8 }}
      annotations:
        {{- $annotations := include "reftoken-sidecar.podAnnotations" $gateway | fromYaml }}
        {{- merge $annotations (.Values.podAnnotations | default dict) (dict "kubectl.kubernetes.io/default-container" (ternary "app" "reftoken" (not $gateway.alone))) | toYaml | nindent 8 }}
    spec:
      terminationGracePeriodSeconds: {{ include "reftoken-sidecar.gracePeriod" $gateway }}
      automountServiceAccountToken: {{ .Values.automountServiceAccountToken }}
      {{- with .Values.podSecurityContext }}
      securityContext:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- range $key := list "serviceAccountName" "priorityClassName" "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
      {{- with get $.Values $key }}
      {{- dict $key . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- if $gateway.values.sidecar.native }}
      initContainers:
        {{- include "reftoken-sidecar.container" $gateway | nindent 8 }}
      {{- end }}
      containers:
        {{- if not $gateway.values.sidecar.native }}
        {{- include "reftoken-sidecar.container" $gateway | nindent 8 }}
        {{- end }}
        {{- if not $gateway.alone }}
        - name: app
          image: {{ required "app.image is missing: name the image of the app that the gateway stands before, or set config.decision to run the gateway alone" $app.image | quote }}
          imagePullPolicy: {{ $app.pullPolicy }}
          {{- range $key := list "command" "args" "env" "envFrom" "resources" "securityContext" }}
          {{- with get $app $key }}
          {{- dict $key . | toYaml | nindent 10 }}
          {{- end }}
          {{- end }}
          {{- with include "reftoken.appProbes" . }}
          {{- nindent 10 . }}
          {{- end }}
          {{- with include "reftoken-sidecar.appLifecycle" $gateway }}
          {{- nindent 10 . }}
          {{- end }}
          volumeMounts:
            {{- if $needsTmp }}
            - name: app-tmp
              mountPath: /tmp
            {{- end }}
            {{- with $app.volumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
        {{- end }}
      volumes:
        {{- include "reftoken-sidecar.volumes" $gateway | nindent 8 }}
        {{- if $needsTmp }}
        - name: app-tmp
          emptyDir: {}
        {{- end }}
        {{- with .Values.volumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
