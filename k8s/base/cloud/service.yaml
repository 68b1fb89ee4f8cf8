apiVersion: v1
kind: Service
metadata:
  name: tierfed-cloud
spec:
  # Children must reach a parent even while it is not ready.
  publishNotReadyAddresses: true
  selector: {tierfed/node: cloud}
  ports:
    - {name: https, port: 8000, targetPort: https}
