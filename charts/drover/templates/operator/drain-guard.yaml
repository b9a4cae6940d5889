{{- if .Values.drainGuard }}
# The operator runs this pod on each node that holds the only copy of something.
apiVersion: v1
kind: PodTemplate
metadata: {{- include "drover.metadata" (list . "drain-guard") | nindent 2 }}
template:
  metadata:
    labels: {{- include "drover.labels" (list . "drain-guard") | nindent 6 }}
  spec:
    automountServiceAccountToken: false
    {{- include "drover.placement" (list . .Values.nodes) | nindent 4 }}
    tolerations: [{operator: Exists}]
    containers:
      - name: guard
        {{- include "drover.image" . | nindent 8 }}
        args: [operator, hold]
        resources:
          requests: {cpu: 1m, memory: 8Mi}
        securityContext: {{- include "drover.confined" 65532 | nindent 10 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "drover.metadata" (list . "drain-guard") | nindent 2 }}
spec:
  # More than there can be, so none may go. `maxUnavailable: 0` works only for pods of a workload that scales.
  minAvailable: 100000
  selector:
    matchLabels: {{- include "drover.selector" "drain-guard" | nindent 6 }}
{{- end }}
