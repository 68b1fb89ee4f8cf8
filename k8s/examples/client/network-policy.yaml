apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tierfed-client-outside
spec:
  podSelector:
    matchLabels: {tierfed/node: client}
  policyTypes: [Ingress, Egress]
  egress:
    # The address of north.example.org: a policy cannot name a host.
    - to:
        - ipBlock: {cidr: 198.51.100.10/32}
      ports:
        - port: 443
