apiVersion: v2
name: own-chart
description: An example of a chart that adds the gateway to its own Deployment
version: 0.2.0
dependencies:
  - name: reftoken-sidecar
    version: 0.2.0
    repository: file://../../reftoken/charts/reftoken-sidecar
