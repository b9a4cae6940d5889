{{- $members := int (include "drover.etcdMembers" .) }}
{{- $hostVolumes := and $members (not .Values.etcd.storageClassName) }}
{{- $labelsNamespace := ne (toString .Values.labelNamespace) "false" }}
{{ include "drover.account" (list . "operator") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: drover-operator
  labels: {{- include "drover.labels" (list . "operator") | nindent 4 }}
rules:
  - apiGroups: [storage.drover.dev]
    resources: [storagepools, storagepolicies, replicationbudgets]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [storage.drover.dev]
    resources: [lineagehints]
    verbs: [list, watch]
  - apiGroups: [storage.drover.dev]
    resources: [storagepools/status, storagepolicies/status, replicationbudgets/status, lineagehints/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [nodes, pods, persistentvolumes, persistentvolumeclaims]
    verbs: [list, watch]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [list, watch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations, validatingwebhookconfigurations]
    resourceNames: [drover]
    verbs: [get, patch]
  {{- if $labelsNamespace }}
  - apiGroups: [""]
    resources: [namespaces]
    resourceNames: [{{ quote .Release.Namespace }}]
    verbs: [get, patch]
  {{- end }}
  {{- if $hostVolumes }}
  # The volumes that tie each etcd member to its node.
  - apiGroups: [""]
    resources: [persistentvolumes]
    verbs: [create]
  - apiGroups: [""]
    resources: [persistentvolumes]
    resourceNames: [drover-etcd-0, drover-etcd-1, drover-etcd-2]
    verbs: [patch, delete]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "drover.metadata" (list . "operator") | nindent 2 }}
rules:
  # Kubernetes cannot limit `create` to a name.
  - apiGroups: [""]
    resources: [secrets{{ if $members }}, configmaps{{ end }}{{ if or .Values.drainGuard $labelsNamespace }}, pods{{ end }}]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [drover-authority, drover-agent-tls, drover-admin-tls, drover-etcd-authority, drover-etcd-tls]
    verbs: [get, update]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [drover-operator]
    verbs: [get, update]
  - apiGroups: ["", discovery.k8s.io]
    resources: [endpoints, endpointslices]
    resourceNames: [drover-operator]
    verbs: [create, patch]
  # OpenShift asks for this of whoever lists a pod's address there.
  - apiGroups: ["", discovery.k8s.io]
    resources: [endpoints/restricted, endpointslices/restricted]
    verbs: [create]
  - apiGroups: [""]
    resources: [services, podtemplates]
    resourceNames: [drover-operator, drover-drain-guard]
    verbs: [get]
  # Drain guards, and etcd members that must start afresh.
  - apiGroups: [""]
    resources: [pods]
    verbs: [delete{{ if .Values.drainGuard }}, patch{{ end }}]
  {{- if .Values.drainGuard }}
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    resourceNames: [drover-drain-guard, drover-drain-guard-idle]
    verbs: [create, patch, delete]
  {{- end }}
  {{- if $members }}
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [drover-etcd-founded]
    verbs: [get, patch]
  {{- end }}
  {{- if $hostVolumes }}
  - apiGroups: [""]
    resources: [pods/eviction]
    resourceNames: [drover-etcd-0, drover-etcd-1, drover-etcd-2]
    verbs: [create]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    resourceNames: [data-drover-etcd-0, data-drover-etcd-1, data-drover-etcd-2]
    verbs: [delete]
  {{- end }}
