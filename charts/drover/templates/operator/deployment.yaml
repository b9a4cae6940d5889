{{- $members := int (include "drover.etcdMembers" .) }}
{{- $webhookPort := .Values.operator.webhookPort | default 10250 | int }}
{{- $resources := list }}
{{- range $kind, $specs := dict "StoragePool" .Values.pools "StoragePolicy" .Values.policies "ReplicationBudget" .Values.budgets }}
{{- range $name, $spec := $specs }}
{{- if kindIs "map" $spec }}
{{- $resources = append $resources (dict "kind" $kind "name" $name "spec" $spec) }}
{{- end }}
{{- end }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "drover.metadata" (list . "operator") | nindent 2 }}
spec:
  replicas: {{ ternary (min 1 .Values.operator.replicas) .Values.operator.replicas .Values.singleNode }}
  # No surge, as there may be no node free of a replica.
  strategy:
    rollingUpdate: {maxSurge: 0, maxUnavailable: 1}
  selector:
    matchLabels: {{- include "drover.selector" "operator" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "drover.labels" (list . "operator") | nindent 8 }}
      annotations: {{- include "drover.scratch" "tmp" | nindent 8 }}
    spec:
      serviceAccountName: drover-operator
      {{- include "drover.placement" (list . .Values.controlPlane) | nindent 6 }}
      {{- include "drover.stoppable" . | nindent 6 }}
      tolerations: {{ include "drover.movableTolerations" . }}
      affinity: {{- include "drover.apart" "operator" | nindent 8 }}
      securityContext: {fsGroup: 65532}
      containers:
        - name: operator
          {{- include "drover.image" . | nindent 10 }}
          args:
            - operator
            - --certificate-lifetime={{ .Values.certificateLifetime }}
            {{- if $members }}
            {{- range until $members }}
            - --etcd=https://drover-etcd-{{ . }}.drover-etcd.{{ $.Release.Namespace }}.svc:2379
            {{- end }}
            - --etcd-bundled
            - --etcd-tls=/tmp/etcd-tls
            {{- if not .Values.etcd.storageClassName }}
            - {{ print "--etcd-host-dir=" (clean .Values.stateDir) | quote }}
            {{- end }}
            {{- else }}
            - {{ print "--etcd=" (join "," .Values.etcd.external.endpoints) | quote }}
            - {{ print "--etcd-prefix=" .Values.etcd.external.prefix | quote }}
            - --etcd-tls=/etcd-tls
            {{- end }}
            {{- range .Values.operator.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            - {name: RUST_LOG, value: {{ quote .Values.logLevel }}}
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: POD_IPS, valueFrom: {fieldRef: {fieldPath: status.podIPs}}}
            - {name: DROVER_WEBHOOK, value: "[::]:{{ $webhookPort }}"}
            - {name: DROVER_TOLERATIONS, value: {{ .Values.nodes.tolerations | default list | toJson | quote }}}
            - {name: DROVER_LABEL_NAMESPACE, value: {{ ne (toString .Values.labelNamespace) "false" | quote }}}
            - name: DROVER_RESOURCES
              # The kubelet would expand a lone dollar sign.
              value: {{ toJson $resources | replace "$" "$$" | quote }}
          ports:
            - {name: calls, containerPort: 7400}
            - {name: metrics, containerPort: 7401}
            - {name: webhook, containerPort: {{ $webhookPort }}}
          {{- include "drover.probes" . | nindent 10 }}
          resources: {{ toJson .Values.operator.resources }}
          securityContext: {{- include "drover.confined" 65532 | nindent 12 }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            {{- if not $members }}
            - {name: etcd-tls, mountPath: /etcd-tls, readOnly: true}
            {{- end }}
      volumes:
        - {name: tmp, emptyDir: {}}
        {{- if not $members }}
        - {name: etcd-tls, secret: {secretName: {{ quote .Values.etcd.external.tlsSecret }}}}
        {{- end }}
---
# No selector: the leader writes the one endpoint.
apiVersion: v1
kind: Service
metadata: {{- include "drover.metadata" (list . "operator") | nindent 2 }}
spec:
  ports:
    - {name: calls, port: 7400}
    - {name: webhook, port: 443, targetPort: {{ $webhookPort }}}
{{- if not .Values.singleNode }}
---
{{ include "drover.disruptionBudget" (list . "operator") }}
{{- end }}
