# The cloud in a cluster of its own. Copy its bundle to ./credentials, put your own image,
# host names and addresses in these files, and run `kubectl apply -k .`
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tierfed
resources:
  - ../../base/namespace
  - ../../base/cloud
  - ingress.yaml
  - network-policy.yaml
# With the Prometheus Operator:
# components: [../../components/monitoring]
images:
  - {name: tierfed, newName: tierfed, newTag: local}
generatorOptions:
  disableNameSuffixHash: true
secretGenerator:
  - name: tierfed-cloud
    files:
      - credentials/node.key
      - credentials/node.crt
      - credentials/authority.crt
      - credentials/members.json
      - credentials/token
configMapGenerator:
  - name: tierfed-authority
    files: [credentials/authority.crt]
