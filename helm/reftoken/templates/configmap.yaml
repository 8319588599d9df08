{{ include "reftoken-sidecar.configMap" (include "reftoken.gateway" . | fromJson) }}
