apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [statefulset.yaml, service.yaml, network-policy.yaml]
labels:
  - includeSelectors: true
    pairs:
      app.kubernetes.io/name: tierfed
      app.kubernetes.io/component: cloud
      tierfed/node: cloud
