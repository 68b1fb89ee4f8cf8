apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: tierfed-cloud
  annotations:
    nginx.ingress.kubernetes.io/backend-protocol: HTTPS
    # WebSockets and progress streams stay open for a whole run.
    nginx.ingress.kubernetes.io/proxy-read-timeout: "3600"
    nginx.ingress.kubernetes.io/proxy-send-timeout: "3600"
    # A reply takes up to 16 bytes a parameter, and --max-parameters is 25 million by default.
    nginx.ingress.kubernetes.io/proxy-body-size: 512m
    # Unbuffered, a stranger is refused before the body is read, and progress arrives at once.
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-buffering: "off"
spec:
  ingressClassName: nginx
  tls:
    # A certificate that the children's systems trust, for instance from cert-manager.
    - hosts: [cloud.example.org]
      secretName: tierfed-ingress-tls
  rules:
    - host: cloud.example.org
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: tierfed-cloud, port: {name: https}}
          # /metrics asks for no token, so from outside it leads nowhere.
          - path: /metrics
            pathType: Prefix
            backend:
              service: {name: tierfed-nowhere, port: {name: https}}
---
apiVersion: v1
kind: Service
metadata:
  name: tierfed-nowhere
spec:
  ports:
    - {name: https, port: 443}
