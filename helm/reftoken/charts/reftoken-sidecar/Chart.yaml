apiVersion: v2
name: reftoken-sidecar
description: Named templates that add the reftoken gateway to a pod of your own chart
type: library
version: 0.2.0
appVersion: "0.2.0"
