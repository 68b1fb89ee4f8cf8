# Peers are chosen by expression, since Kustomize would add this node's labels to a matchLabels.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tierfed-client
spec:
  podSelector:
    matchLabels: {tierfed/node: client}
  policyTypes: [Ingress, Egress]
  egress:
    - to:
        - podSelector:
            matchExpressions:
              - {key: tierfed/node, operator: In, values: [edge]}
      ports:
        - port: 8001
