apiVersion: v2
name: reftoken
description: An app behind the reftoken token gateway, as its sidecar
type: application
version: 0.2.0
appVersion: "0.2.0"
kubeVersion: ">=1.25.0-0"
keywords: [proxy, jwt, session, sidecar, authentication]
dependencies:
  # Unpacked in charts/, so there is nothing to fetch.
  - name: reftoken-sidecar
    version: 0.2.0
