apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tierfed-edge-outside
spec:
  podSelector:
    matchLabels: {tierfed/node: edge}
  policyTypes: [Ingress, Egress]
  ingress:
    # Children arrive through the ingress controller. Name its namespace here.
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: ingress}
      ports:
        - port: 8001
  egress:
    # The address of cloud.example.org: a policy cannot name a host.
    - to:
        - ipBlock: {cidr: 192.0.2.10/32}
      ports:
        - port: 443
