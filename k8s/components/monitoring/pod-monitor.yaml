apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: tierfed
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: tierfed}
  podTargetLabels: [tierfed/node]
  podMetricsEndpoints:
    - port: https
      scheme: https
      tlsConfig:
        # Prometheus dials the pod's address, which no certificate names. All name localhost.
        serverName: localhost
        ca:
          configMap: {name: tierfed-authority, key: authority.crt}
    - port: http
