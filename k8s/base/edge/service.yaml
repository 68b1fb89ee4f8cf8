apiVersion: v1
kind: Service
metadata:
  name: tierfed-edge
spec:
  # Children must reach a parent even while it is not ready.
  publishNotReadyAddresses: true
  selector: {tierfed/node: edge}
  ports:
    - {name: https, port: 8001, targetPort: https}
