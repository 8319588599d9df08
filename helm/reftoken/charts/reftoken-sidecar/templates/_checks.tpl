{{/* Internal. Stops the rendering, with the reason, for values that would fail in the cluster. */}}
{{- define "reftoken-sidecar.check" -}}
{{- range list "name" "values" "appPort" "replicas" "kubeVersion" }}
  {{- if kindIs "invalid" (index $ .) }}
    {{- fail (printf "the dict given to the reftoken-sidecar templates has no %q" .) }}
  {{- end }}
{{- end }}
{{- if and .values.sidecar.native (semverCompare "<1.29.0-0" .kubeVersion) }}
  {{- fail (printf "native sidecars need Kubernetes 1.29, and this is %s; set sidecar.native to false" .kubeVersion) }}
{{- end }}
{{- if hasKey (.values.files | default dict) "reftoken.yaml" }}
  {{- fail "files has a reftoken.yaml, which is the name of the rendered config; choose another" }}
{{- end }}
{{- include "reftoken-sidecar.checkListeners" . }}
{{- include "reftoken-sidecar.checkStore" . }}
{{- include "reftoken-sidecar.checkSecrets" . }}
{{- end }}

{{- define "reftoken-sidecar.checkListeners" -}}
{{- $config := include "reftoken-sidecar.config" . | fromJson -}}
{{- $reached := dict "listen" $config.listen "admin.listen" $config.admin.listen -}}
{{- if .alone }}
  {{- $_ := set $reached "decision.listen" $config.decision.listen }}
  {{- if not $config.trusted_proxies }}
    {{- fail "config.trusted_proxies is missing, so every check would be refused; list the network of the proxy's pods" }}
  {{- end }}
{{- end }}
{{- range $key, $address := $reached }}
  {{- if regexMatch "^(127\\.|localhost:|\\[::1\\])" (include "reftoken-sidecar.expand" (list $ $address)) }}
    {{- fail (printf "config.%s is on loopback, where neither a Service nor the kubelet reaches it; leave it out, or use 0.0.0.0 or [::]" $key) }}
  {{- end }}
{{- end }}
{{- $owners := ternary (dict (int .appPort | toString) "the app") dict (not .alone) -}}
{{- range $key, $template := dict "listen" "port" "admin.listen" "adminPort" "control.listen" "controlPort" "decision.listen" "decisionPort" }}
  {{- with include (print "reftoken-sidecar." $template) $ }}
    {{- if hasKey $owners . }}
      {{- fail (printf "config.%s and %s both use port %s, and a pod's containers share their ports; change one" $key (get $owners .) .) }}
    {{- end }}
    {{- $_ := set $owners . (print "config." $key) }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "reftoken-sidecar.checkStore" -}}
{{- $kind := include "reftoken-sidecar.storeKind" . -}}
{{- $replicas := int .replicas -}}
{{- if gt $replicas 1 }}
  {{- $fix := "set config.store.url to a Redis, or run one replica" }}
  {{- if and (eq $kind "memory") (include "reftoken-sidecar.keepsState" .) }}
    {{- fail (printf "%d replicas cannot share the memory store: each pod would know only the sessions that it made; %s" $replicas $fix) }}
  {{- else if eq $kind "sqlite" }}
    {{- fail (printf "%d replicas cannot share the SQLite store: its file works on one machine only; %s" $replicas $fix) }}
  {{- end }}
{{- end }}
{{- if eq $kind "sqlite" }}
  {{- $path := include "reftoken-sidecar.storeUrl" . | trimPrefix "sqlite://" }}
  {{- $writable := or (hasPrefix "${" $path) (include "reftoken-sidecar.claimName" .) }}
  {{- range .values.sidecar.volumeMounts }}
    {{- if and (not .readOnly) (hasPrefix (print (clean .mountPath) "/") $path) }}{{ $writable = true }}{{ end }}
  {{- end }}
  {{- if not $writable }}
    {{- fail "the SQLite file in config.store.url is on no writable volume; use sqlite:///var/lib/reftoken/reftoken.db, or a path in sidecar.volumeMounts" }}
  {{- end }}
{{- end }}
{{- end }}

{{/* No message quotes a value: it would put the secret in a CI log. */}}
{{- define "reftoken-sidecar.checkSecrets" -}}
{{- $config := .values.config | default dict -}}
{{- $store := $config.store | default dict -}}
{{- $secrets := dict
  "control.token" ($config.control | default dict).token
  "store.password" $store.password
  "store.sentinel_password" $store.sentinel_password
-}}
{{- $urls := dict "store.url" $store.url -}}
{{- /* The gateway reads a lone value as a list of one. */ -}}
{{- range $at, $secret := kindIs "slice" $store.secrets | ternary $store.secrets (list $store.secrets) }}
  {{- $_ := set $secrets (printf "store.secrets[%d]" $at) $secret }}
{{- end }}
{{- $keys := ($config.signing | default dict).keys -}}
{{- range $at, $key := kindIs "slice" $keys | ternary $keys (list $keys) }}
  {{- $_ := set $secrets (printf "signing.keys[%d].secret" $at) ($key | default dict).secret }}
{{- end }}
{{- range $name, $issuer := $config.issuers }}
  {{- $_ := set $secrets (printf "issuers.%s.secret" $name) ($issuer | default dict).secret }}
  {{- $_ = set $secrets (printf "issuers.%s.client.secret" $name) (($issuer | default dict).client | default dict).secret }}
  {{- $_ = set $urls (printf "issuers.%s.jwks_url" $name) ($issuer | default dict).jwks_url }}
  {{- $_ = set $urls (printf "issuers.%s.discovery_url" $name) ($issuer | default dict).discovery_url }}
  {{- range $endpoint, $url := ($issuer | default dict).endpoints }}
    {{- $_ := set $urls (printf "issuers.%s.endpoints.%s" $name $endpoint) $url }}
  {{- end }}
{{- end }}
{{- range $name, $value := ($config.tracing | default dict).headers }}
  {{- if and (regexMatch "(?i)auth|key|token|secret|team" $name) (not (contains "${" (toString $value))) }}
    {{- $_ := set $secrets (printf "tracing.headers.%s" $name) $value }}
  {{- end }}
{{- end }}
{{- range $key, $url := $urls }}
  {{- /* The colon of ${file:PATH} does not start a password. */}}
  {{- $text := include "reftoken-sidecar.expand" (list $ ($url | default "")) | replace "${file:" "${" }}
  {{- $login := ternary "://[^:]*:(.+)@" "://[^:/]*:([^/]+)@" (eq $key "store.url") }}
  {{- with regexFind $login $text }}
    {{- $_ := set $secrets (print $key "'s password") (regexReplaceAll $login . "${1}") }}
  {{- end }}
{{- end }}
{{- range $key, $secret := $secrets }}
  {{- if not (kindIs "invalid" $secret) }}
    {{- if not (regexMatch "^(\\$\\{[^}]+\\})+$" (include "reftoken-sidecar.expand" (list $ $secret))) }}
      {{- fail (printf "config.%s is a literal secret, which anyone who can read the manifests would see; put it in a Secret, and write ${NAME} with a secretKeyRef in sidecar.env or ${file:PATH} with sidecar.secrets" $key) }}
    {{- end }}
  {{- end }}
{{- end }}
{{- range $name, $text := .values.files }}
  {{- if regexMatch "PRIVATE KEY-----|\"[dk]\"\\s*:\\s*\"" $text }}
    {{- fail (printf "files.%s holds a private or symmetric key; put it in a Secret and list that in sidecar.secrets" $name) }}
  {{- end }}
{{- end }}
{{- end }}
