apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../../../base/train
patches:
  - patch: |
      apiVersion: batch/v1
      kind: Job
      metadata:
        name: tierfed-train
      spec:
        template:
          spec:
            containers:
              - name: train
                args: [train, --label=income, --if-first]
