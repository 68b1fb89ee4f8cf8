# Peers are chosen by expression, since Kustomize would add this node's labels to a matchLabels.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tierfed-edge
spec:
  podSelector:
    matchLabels: {tierfed/node: edge}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: tierfed/parent, operator: In, values: [edge]}
      ports:
        - port: 8001
  egress:
    - to:
        - podSelector:
            matchExpressions:
              - {key: tierfed/node, operator: In, values: [cloud]}
      ports:
        - port: 8000
