# For those who run `kubectl drover`. Grant it with a RoleBinding in this namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: drover-admin
  labels: {{- include "drover.labels" (list . "users") | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [drover-admin-tls]
    verbs: [get]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [drover-operator]
    verbs: [get]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list]
  - apiGroups: [""]
    resources: [pods/portforward]
    verbs: [get, create]
---
# What `kubectl drover doctor` reads besides. Grant it with a ClusterRoleBinding.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: drover-doctor
  labels: {{- include "drover.labels" (list . "users") | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
  - apiGroups: [storage.k8s.io]
    resources: [csinodes]
    verbs: [list]
---
# Lets anyone who is signed in learn the namespace that Drover is in, as `kubectl drover` must.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: drover-discovery
  labels: {{- include "drover.labels" (list . "users") | nindent 4 }}
rules:
  - apiGroups: [storage.k8s.io]
    resources: [csidrivers]
    resourceNames: [csi.drover.dev]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: drover-discovery
  labels: {{- include "drover.labels" (list . "users") | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: drover-discovery}
subjects:
  - {apiGroup: rbac.authorization.k8s.io, kind: Group, name: "system:authenticated"}
{{- range $role, $verbs := dict "view" "get, list, watch" "edit" "create, update, patch, delete, deletecollection" }}
---
# Whoever may {{ $role }} a namespace may {{ $role }} its hints.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: drover-hints-{{ $role }}
  labels:
    {{- include "drover.labels" (list $ "users") | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [storage.drover.dev]
    resources: [lineagehints]
    verbs: [{{ $verbs }}]
{{- end }}
