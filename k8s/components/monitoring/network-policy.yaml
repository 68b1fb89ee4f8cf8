apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tierfed-monitoring
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: tierfed}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
          podSelector:
            matchLabels: {app.kubernetes.io/name: prometheus}
      ports:
        - port: https
        - port: http
