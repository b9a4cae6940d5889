apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: csi.drover.dev
  labels: {{- include "drover.labels" (list . "csi-node") | nindent 4 }}
  annotations:
    drover.dev/namespace: {{ quote .Release.Namespace }}
spec:
  attachRequired: false
  fsGroupPolicy: File
  podInfoOnMount: true
  storageCapacity: true
  volumeLifecycleModes: [Persistent]
{{- range $name, $class := .Values.storageClasses }}
{{- if $class }}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ quote $name }}
  labels: {{- include "drover.labels" (list $ "csi-controller") | nindent 4 }}
  {{- if $class.isDefault }}
  annotations:
    storageclass.kubernetes.io/is-default-class: "true"
  {{- end }}
provisioner: csi.drover.dev
parameters:
  policy: {{ quote $class.policy }}
allowVolumeExpansion: true
reclaimPolicy: {{ $class.reclaimPolicy | default "Delete" }}
volumeBindingMode: {{ $class.volumeBindingMode | default "Immediate" }}
{{- with $class.mountOptions }}
mountOptions: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}
{{- if include "drover.snapshots" . }}
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: drover
  labels: {{- include "drover.labels" (list . "csi-controller") | nindent 4 }}
  annotations:
    # The default among this driver's classes only.
    snapshot.storage.kubernetes.io/is-default-class: "true"
driver: csi.drover.dev
deletionPolicy: Delete
{{- end }}
