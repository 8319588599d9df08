apiVersion: v2
name: reftoken-sidecar
description: Named templates that add the reftoken gateway to a pod of your own chart
type: library
version: 0.1.0
appVersion: "0.1.0"
