{{/* The gateway as a list item: of initContainers when sidecar.native is set, else of containers. */}}
{{- define "reftoken-sidecar.container" -}}
{{- include "reftoken-sidecar.check" . -}}
{{- $sidecar := .values.sidecar -}}
{{- $admin := include "reftoken-sidecar.adminPort" . | atoi -}}
- name: reftoken
  image: {{ include "reftoken-sidecar.image" . | quote }}
  imagePullPolicy: {{ .values.image.pullPolicy }}
  {{- if $sidecar.native }}
  restartPolicy: Always
  {{- end }}
  args: [serve, --config, /etc/reftoken/config/reftoken.yaml]
  {{- if $sidecar.native }}
  {{- /* A native sidecar gets SIGTERM only after the app has exited. Its clients must leave before that. */}}
  lifecycle:
    preStop:
      exec:
        command: [reftoken, drain, --config, /etc/reftoken/config/reftoken.yaml]
  {{- end }}
  env:
    - name: APP_PORT
      value: {{ int .appPort | quote }}
    {{- with $sidecar.env }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  {{- with $sidecar.envFrom }}
  envFrom:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  ports:
    - name: reftoken
      containerPort: {{ include "reftoken-sidecar.port" . }}
    - name: reftoken-admin
      containerPort: {{ $admin }}
  {{- /* The app waits for the startup probe, so that one must not wait for a store or a provider. */}}
  {{- range $probe, $path := dict "startupProbe" "/healthz" "readinessProbe" "/readyz" "livenessProbe" "/healthz" }}
  {{ $probe }}:
    {{- merge (dict "httpGet" (dict "path" $path "port" $admin)) (get $sidecar $probe | default dict) | toYaml | nindent 4 }}
  {{- end }}
  {{- with $sidecar.resources }}
  resources:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with $sidecar.securityContext }}
  securityContext:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  terminationMessagePolicy: FallbackToLogsOnError
  {{- /* No subPath: the kubelet never updates such a mount. */}}
  volumeMounts:
    - name: reftoken-config
      mountPath: /etc/reftoken/config
      readOnly: true
    {{- if .values.tls.secretName }}
    - name: reftoken-tls
      mountPath: /etc/reftoken/tls
      readOnly: true
    {{- end }}
    {{- range $sidecar.secrets }}
    - name: {{ include "reftoken-sidecar.secretVolume" . }}
      mountPath: /etc/reftoken/secrets/{{ . }}
      readOnly: true
    {{- end }}
    {{- if include "reftoken-sidecar.claimName" . }}
    - name: reftoken-data
      mountPath: /var/lib/reftoken
    {{- end }}
    {{- with $sidecar.volumeMounts }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}

{{/* The gateway's volumes, as list items. */}}
{{- define "reftoken-sidecar.volumes" -}}
- name: reftoken-config
  configMap:
    name: {{ .name }}-gateway
{{- with .values.tls.secretName }}
- name: reftoken-tls
  secret:
    secretName: {{ quote . }}
{{- end }}
{{- range .values.sidecar.secrets }}
- name: {{ include "reftoken-sidecar.secretVolume" . }}
  secret:
    secretName: {{ quote . }}
{{- end }}
{{- with include "reftoken-sidecar.claimName" . }}
- name: reftoken-data
  persistentVolumeClaim:
    claimName: {{ quote . }}
{{- end }}
{{- end }}

{{/*
The app's probes, through the admin.app_probes named startup, ready and live. The kubelet probes
the pod's address, where an app on loopback does not listen.
*/}}
{{- define "reftoken-sidecar.appProbes" -}}
{{- $paths := (include "reftoken-sidecar.config" . | fromJson).admin.app_probes | default dict -}}
{{- $port := include "reftoken-sidecar.adminPort" . -}}
{{- if or $paths.startup $paths.live }}
{{- /* Without this one, the liveness probe would kill an app that is slow to start. */}}
startupProbe:
  httpGet: {path: /app/{{ if $paths.startup }}startup{{ else }}live{{ end }}, port: {{ $port }}}
  periodSeconds: 2
  timeoutSeconds: 2
  failureThreshold: 150
{{- end }}
{{- if $paths.ready }}
readinessProbe:
  httpGet: {path: /app/ready, port: {{ $port }}}
  periodSeconds: 5
  timeoutSeconds: 3
  failureThreshold: 3
{{- end }}
{{- if $paths.live }}
{{- /* Slower than the gateway's own, so that a stuck gateway is restarted before the app is. */}}
livenessProbe:
  httpGet: {path: /app/live, port: {{ $port }}}
  periodSeconds: 15
  timeoutSeconds: 5
  failureThreshold: 6
{{- end }}
{{- end }}

{{/* Internal. */}}
{{- define "reftoken-sidecar.image" -}}
{{- $image := .values.image -}}
{{- required "image.repository is missing: build reftoken's Dockerfile, push the image, and name it here" $image.repository }}
{{- if $image.digest }}@{{ $image.digest }}{{ else }}:{{ $image.tag }}{{ end }}
{{- end }}

{{/* Internal. A Secret's name may be longer than a volume's, and may have dots. */}}
{{- define "reftoken-sidecar.secretVolume" -}}
reftoken-secret-{{ sha256sum . | trunc 10 }}
{{- end }}
