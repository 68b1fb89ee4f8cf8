apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tierfed-train
spec:
  podSelector:
    matchLabels: {tierfed/node: train}
  policyTypes: [Ingress, Egress]
  egress:
    - to:
        - podSelector:
            matchExpressions:
              - {key: tierfed/node, operator: In, values: [cloud]}
      ports:
        - port: 8000
