# One node of each role. An overlay takes the parts it needs, and adds their Secrets.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: tierfed
resources: [namespace, cloud, edge, client]
