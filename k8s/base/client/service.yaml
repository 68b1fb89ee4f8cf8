apiVersion: v1
kind: Service
metadata:
  name: tierfed-client
spec:
  # Nothing dials a client; its StatefulSet needs a Service all the same.
  clusterIP: None
  selector: {tierfed/node: client}
  ports:
    - {name: http, port: 8002, targetPort: http}
