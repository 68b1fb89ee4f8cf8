apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../../../base/edge
nameSuffix: '-0'
labels:
  - pairs:
      tierfed/node: edge-0
      tierfed/parent: cloud
    includeSelectors: true
patches:
  - patch: |
      apiVersion: apps/v1
      kind: StatefulSet
      metadata:
        name: tierfed-edge
      spec:
        template:
          spec:
            volumes:
              - name: credentials
                secret:
                  secretName: tierfed-edge-0
            containers:
              - name: edge
                env:
                  - name: TIERFED_PARENT
                    value: https://tierfed-cloud:8000
  - target:
      kind: NetworkPolicy
    patch: |
      - op: replace
        path: /spec/ingress/0/from/0/podSelector/matchExpressions/0/values/0
        value: edge-0
