# Peers are chosen by expression, since Kustomize would add this node's labels to a matchLabels.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tierfed-cloud
spec:
  podSelector:
    matchLabels: {tierfed/node: cloud}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: tierfed/parent, operator: In, values: [cloud]}
      ports:
        - port: 8000
