{{/* The app's lifecycle, with the pre-stop sleep that holds back its SIGTERM. Empty with no delay. */}}
{{- define "reftoken-sidecar.appLifecycle" -}}
{{- with include "reftoken-sidecar.sleepSeconds" . | atoi -}}
lifecycle:
  preStop:
    {{- if semverCompare ">=1.30.0-0" $.kubeVersion }}
    sleep:
      seconds: {{ . }}
    {{- else }}
    exec:
      command: [sleep, {{ quote . }}]
    {{- end }}
{{- end }}
{{- end }}

{{/* The pod's terminationGracePeriodSeconds: the delay, both drains, and 5 s to spare. */}}
{{- define "reftoken-sidecar.gracePeriod" -}}
{{- $shutdown := .values.shutdown -}}
{{- $needed := add (include "reftoken-sidecar.sleepSeconds" .) $shutdown.appSeconds -}}
{{- if .values.sidecar.native }}
  {{- $needed = add $needed (include "reftoken-sidecar.drainSeconds" .) }}
{{- end }}
{{- $given := int64 $shutdown.gracePeriodSeconds -}}
{{- if and $given (lt $given $needed) }}
  {{- fail (printf "shutdown.gracePeriodSeconds is %d, but the delay and both drains take up to %d; raise it, or shorten shutdown.appSeconds or config.timeouts.drain" $given $needed) }}
{{- end }}
{{- $given | default (add $needed 5) }}
{{- end }}

{{/*
Internal. A native sidecar gets SIGTERM once the app has exited. A plain container gets it at once
and makes the delay itself, as drain_delay, so the app must sleep through the gateway's whole drain.
*/}}
{{- define "reftoken-sidecar.sleepSeconds" -}}
{{- if .values.sidecar.native }}
  {{- int .values.shutdown.delaySeconds }}
{{- else }}
  {{- include "reftoken-sidecar.drainSeconds" . }}
{{- end }}
{{- end }}

{{/* Internal. The longest that the gateway takes from SIGTERM to its exit. */}}
{{- define "reftoken-sidecar.drainSeconds" -}}
{{- $timeouts := (include "reftoken-sidecar.config" . | fromJson).timeouts | default dict -}}
{{- $total := 0 -}}
{{- range $key, $duration := dict "drain_delay" "0s" "drain" "25s" }}
  {{- if not (kindIs "invalid" (index $timeouts $key)) }}
    {{- $duration = include "reftoken-sidecar.expand" (list $ (index $timeouts $key)) }}
  {{- end }}
  {{- $total = add $total (include "reftoken-sidecar.seconds" (list $key $duration)) }}
{{- end }}
{{- $total }}
{{- end }}

{{/* Internal. Takes (list KEY DURATION) and rounds up. Helm prints the number 1000000 as 1e+06. */}}
{{- define "reftoken-sidecar.seconds" -}}
{{- $text := last . -}}
{{- $part := "[0-9]+(\\.[0-9]+)? *(ms|s|secs?|seconds?|m|mins?|minutes?|h|hrs?|hours?|d|days?)" -}}
{{- $seconds := 0.0 -}}
{{- if regexMatch "^[0-9]+(\\.[0-9]+)?(e\\+[0-9]+)?$" $text }}
  {{- $seconds = float64 $text }}
{{- else if regexMatch (printf "^(%s *)+$" $part) $text }}
  {{- range regexFindAll "[0-9.]+ *[a-z]+" $text -1 }}
    {{- $unit := get (dict "ms" 0.001 "s" 1 "m" 60 "h" 3600 "d" 86400) (regexFind "ms|[smhd]" .) }}
    {{- $seconds = addf $seconds (mulf (regexFind "[0-9.]+" .) $unit) }}
  {{- end }}
{{- else }}
  {{- fail (printf "config.timeouts.%s is %q, but the pod's grace period is worked out from it; write it like 25s or 2m" (first .) $text) }}
{{- end }}
{{- ceil $seconds | int64 }}
{{- end }}
