{{ include "reftoken-sidecar.persistentVolumeClaim" (include "reftoken.gateway" . | fromJson) }}
