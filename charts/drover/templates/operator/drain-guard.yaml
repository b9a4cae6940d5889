{{- if .Values.drainGuard }}
{{ include "drover.idleAccount" (list . "drain-guard") }}
---
# The operator runs this pod on each node that data or etcd depends on, and keeps the disruption budgets that hold it.
apiVersion: v1
kind: PodTemplate
metadata: {{- include "drover.metadata" (list . "drain-guard") | nindent 2 }}
template:
  metadata:
    labels: {{- include "drover.labels" (list . "drain-guard") | nindent 6 }}
    annotations:
      # So that autoscalers still choose the node. Their drains then wait for the guard.
      cluster-autoscaler.kubernetes.io/safe-to-evict: "true"
      controller.kubernetes.io/pod-deletion-cost: "-2147483647"
  spec:
    serviceAccountName: drover-drain-guard
    automountServiceAccountToken: false
    {{- include "drover.placement" (list . (omit .Values.nodes "nodeSelector")) | nindent 4 }}
    # Karpenter does not wait for a pod that tolerates its own taint, whose effect is NoSchedule.
    tolerations: [{operator: Exists, effect: NoExecute}]
    containers:
      - name: guard
        {{- include "drover.image" . | nindent 8 }}
        args: [operator, hold]
        resources:
          requests: {cpu: 1m, memory: 8Mi}
        securityContext: {{- include "drover.confined" 65532 | nindent 10 }}
---
# Of the guards on Karpenter's nodes. With a higher one, it would take no such node for empty.
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: drover-drain-guard
  labels: {{- include "drover.labels" (list . "drain-guard") | nindent 4 }}
value: 500000000
{{- end }}
