{{/*
Names are fixed, not the release's: a cluster has one Drover, and a new release must find what the last one left.
Helpers that take a list take the root context first, then the component.
*/}}

{{- define "drover.selector" -}}
app.kubernetes.io/name: drover
app.kubernetes.io/component: {{ . }}
{{- end }}

{{- define "drover.labels" -}}
{{- $ := index . 0 -}}
{{ include "drover.selector" (index . 1) }}
app.kubernetes.io/instance: {{ $.Release.Name | quote }}
app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
{{- end }}

{{/* Of a namespaced object that is named after its component. */}}
{{- define "drover.metadata" -}}
name: drover-{{ index . 1 }}
namespace: {{ (index . 0).Release.Namespace | quote }}
labels: {{- include "drover.labels" . | nindent 2 }}
{{- end }}

{{- define "drover.image" -}}
{{- with .Values.image -}}
image: {{ printf "%s%s" .repository (ternary (print "@" .digest) (print ":" (.tag | default $.Chart.AppVersion)) (ne .digest "")) | quote }}
imagePullPolicy: {{ .pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}
{{- end }}

{{/* Takes the root context, then `nodes` or `controlPlane` of the values. */}}
{{- define "drover.placement" -}}
{{- $ := index . 0 -}}
{{- $values := index . 1 -}}
nodeSelector: {{ toJson $values.nodeSelector }}
priorityClassName: {{ $values.priorityClassName | quote }}
enableServiceLinks: false
{{- with $.Values.image.pullSecrets }}
imagePullSecrets:
{{- range . }}
  - name: {{ quote . }}
{{- end }}
{{- end }}
{{- end }}

{{/*
For a pod with one container. The first process of a namespace gets no signal that it has yet to set a handler for, so a
pod that is deleted as it starts would run on for its whole grace period. With this, the sandbox is the first.
*/}}
{{- define "drover.stoppable" -}}
shareProcessNamespace: true
{{- end }}

{{/* For the agent and the CSI node, which run wherever a pod can. */}}
{{- define "drover.everywhere" -}}
tolerations: [{operator: Exists}]
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms:
        # Virtual nodes run no DaemonSet.
        - matchExpressions:
            - {key: eks.amazonaws.com/compute-type, operator: NotIn, values: [fargate]}
            - {key: type, operator: NotIn, values: [virtual-kubelet]}
{{- end }}

{{/* Cluster Autoscaler would otherwise evict them as it drains, while data and mounts still need them. */}}
{{- define "drover.lastToGo" -}}
cluster-autoscaler.kubernetes.io/enable-ds-eviction: "false"
{{- end }}

{{/* Takes the name of an emptyDir, for which Cluster Autoscaler would otherwise keep the pod's node for ever. */}}
{{- define "drover.scratch" -}}
cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes: {{ . }}
{{- end }}

{{/* One pod of the component on a node at most. Where there is a choice, on no spot node and in different zones. */}}
{{- define "drover.apart" -}}
nodeAffinity:
  preferredDuringSchedulingIgnoredDuringExecution:
    - weight: 100
      preference:
        matchExpressions:
          {{- range $key, $value := dict "drover.dev/short-lived" "true" "karpenter.sh/capacity-type" "spot" "eks.amazonaws.com/capacityType" "SPOT" "cloud.google.com/gke-spot" "true" "cloud.google.com/gke-preemptible" "true" "kubernetes.azure.com/scalesetpriority" "spot" }}
          - {key: {{ $key }}, operator: NotIn, values: [{{ quote $value }}]}
          {{- end }}
podAntiAffinity:
  requiredDuringSchedulingIgnoredDuringExecution:
    - topologyKey: kubernetes.io/hostname
      labelSelector:
        matchLabels: {{- include "drover.selector" . | nindent 10 }}
  preferredDuringSchedulingIgnoredDuringExecution:
    - weight: 100
      podAffinityTerm:
        topologyKey: topology.kubernetes.io/zone
        labelSelector:
          matchLabels: {{- include "drover.selector" . | nindent 12 }}
{{- end }}

{{/* For pods that can start anywhere: leave a dead node soon, not after the usual five minutes. */}}
{{- define "drover.movableTolerations" -}}
{{- $tolerations := .Values.controlPlane.tolerations -}}
{{- range list "not-ready" "unreachable" -}}
{{- $tolerations = append $tolerations (dict "key" (print "node.kubernetes.io/" .) "operator" "Exists" "effect" "NoExecute" "tolerationSeconds" 30) -}}
{{- end -}}
{{ toJson $tolerations }}
{{- end }}

{{/* Takes the user's id. */}}
{{- define "drover.confined" -}}
runAsUser: {{ . }}
runAsGroup: {{ . }}
runAsNonRoot: {{ ne (int .) 0 }}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "drover.probes" -}}
livenessProbe:
  httpGet: {path: /healthz, port: metrics}
  periodSeconds: 20
  timeoutSeconds: 10
  failureThreshold: 6
readinessProbe:
  httpGet: {path: /readyz, port: metrics}
  periodSeconds: 2
  timeoutSeconds: 5
{{- end }}

{{- define "drover.operatorAddress" -}}
drover-operator.{{ .Release.Namespace }}.svc:7400
{{- end }}

{{- define "drover.etcdMembers" -}}
{{ if .Values.etcd.external.endpoints }}0{{ else if .Values.singleNode }}1{{ else }}3{{ end }}
{{- end }}

{{/* Not empty if snapshots are offered. */}}
{{- define "drover.snapshots" -}}
{{- $wanted := toString .Values.snapshots -}}
{{ if or (eq $wanted "true") (and (eq $wanted "auto") (.Capabilities.APIVersions.Has "snapshot.storage.k8s.io/v1")) }}true{{ end }}
{{- end }}

{{/* Binds the Role and the ClusterRole of a component to its service account. */}}
{{- define "drover.account" -}}
{{- $ := index . 0 -}}
{{- $component := index . 1 -}}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "drover.metadata" . | nindent 2 }}
{{- range list "Role" "ClusterRole" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ . }}Binding
metadata:
  name: drover-{{ $component }}
  {{- if eq . "Role" }}
  namespace: {{ $.Release.Namespace | quote }}
  {{- end }}
  labels: {{- include "drover.labels" (list $ $component) | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ . }}, name: drover-{{ $component }}}
subjects:
  - {kind: ServiceAccount, name: drover-{{ $component }}, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}
{{- end }}

{{/* The account of a component that never calls the API server. */}}
{{- define "drover.idleAccount" -}}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "drover.metadata" . | nindent 2 }}
automountServiceAccountToken: false
{{- end }}

{{- define "drover.disruptionBudget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "drover.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  {{- /* A pod is not ready while it takes over, which is when a second drain must not have it. */}}
  unhealthyPodEvictionPolicy: IfHealthyBudget
  selector:
    matchLabels: {{- include "drover.selector" (index . 1) | nindent 6 }}
{{- end }}
