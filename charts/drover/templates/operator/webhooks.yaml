# The operator adds the caBundle of both. Neither holds anything up while it is away.
{{- if .Values.placementWebhook }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: drover
  labels: {{- include "drover.labels" (list . "operator") | nindent 4 }}
webhooks:
  - name: placement.drover.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Ignore
    timeoutSeconds: 3
    clientConfig:
      service: {name: drover-operator, namespace: {{ quote .Release.Namespace }}, path: /pods}
    rules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}
    objectSelector:
      matchExpressions:
        - {key: app.kubernetes.io/name, operator: NotIn, values: [drover]}
    matchConditions:
      - name: may-read-a-claim
        expression: >-
          has(object.spec.volumes) && object.spec.volumes.exists(volume, has(volume.persistentVolumeClaim))
          || has(object.metadata.annotations) && 'drover.dev/reads' in object.metadata.annotations
{{- end }}
{{- if .Values.drainGuard }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: drover
  labels: {{- include "drover.labels" (list . "operator") | nindent 4 }}
webhooks:
  - name: drain.drover.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Ignore
    timeoutSeconds: 3
    clientConfig:
      service: {name: drover-operator, namespace: {{ quote .Release.Namespace }}, path: /evictions}
    rules:
      - {apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods/eviction]}
    namespaceSelector:
      matchLabels: {kubernetes.io/metadata.name: {{ quote .Release.Namespace }}}
    matchConditions:
      - name: is-a-guard
        expression: request.name.startsWith('drover-drain-guard-')
{{- end }}
