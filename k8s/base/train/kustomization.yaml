apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [job.yaml, network-policy.yaml]
labels:
  - includeTemplates: true
    pairs:
      app.kubernetes.io/name: tierfed
      app.kubernetes.io/component: train
      tierfed/node: train
      tierfed/parent: cloud
