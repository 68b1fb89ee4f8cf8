apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tierfed-cloud-outside
spec:
  podSelector:
    matchLabels: {tierfed/node: cloud}
  policyTypes: [Ingress, Egress]
  ingress:
    # Children arrive through the ingress controller. Name its namespace here.
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: ingress}
      ports:
        - port: 8000
