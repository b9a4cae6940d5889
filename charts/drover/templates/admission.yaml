# What some platforms ask for before they admit Drover's pods. Elsewhere these do nothing.

# GKE admits the critical priority classes only to a namespace that has a quota for them.
apiVersion: v1
kind: ResourceQuota
metadata: {{- include "drover.metadata" (list . "critical-pods") | nindent 2 }}
spec:
  hard: {pods: 1M}
  scopeSelector:
    matchExpressions:
      - {scopeName: PriorityClass, operator: In, values: [system-cluster-critical, system-node-critical]}
{{- range $constraint, $components := dict "privileged" (list "agent" "csi-node" "etcd") "nonroot-v2" (list "operator" "csi-controller" "drain-guard") }}
---
# OpenShift's security context constraints.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "drover.metadata" (list $ (print "scc-" $constraint)) | nindent 2 }}
rules:
  - apiGroups: [security.openshift.io]
    resources: [securitycontextconstraints]
    resourceNames: [{{ $constraint }}]
    verbs: [use]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "drover.metadata" (list $ (print "scc-" $constraint)) | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: drover-scc-{{ $constraint }}}
subjects:
  {{- range $components }}
  - {kind: ServiceAccount, name: drover-{{ . }}, namespace: {{ quote $.Release.Namespace }}}
  {{- end }}
{{- end }}
