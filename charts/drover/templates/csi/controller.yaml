{{- $sidecars := dict
  "provisioner" (list "--extra-create-metadata" "--immediate-topology=false" "--timeout=90s")
  "resizer" (list "--handle-volume-inuse-error=false" "--resize-timeout=60s") }}
{{- if include "drover.snapshots" . }}
{{- $_ := set $sidecars "snapshotter" (list "--timeout=90s" "--feature-gates=CSIVolumeGroupSnapshot=false") }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "drover.metadata" (list . "csi-controller") | nindent 2 }}
spec:
  # Volumes in use do not need it, and every call can be repeated. So one is enough, with no election.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {{- include "drover.selector" "csi-controller" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "drover.labels" (list . "csi-controller") | nindent 8 }}
      annotations: {{- include "drover.scratch" "socket" | nindent 8 }}
    spec:
      serviceAccountName: drover-csi-controller
      {{- include "drover.placement" (list . .Values.controlPlane) | nindent 6 }}
      tolerations: {{ include "drover.movableTolerations" . }}
      containers:
        - name: controller
          {{- include "drover.image" . | nindent 10 }}
          args: [csi, controller, --socket=/csi/csi.sock, --tls=/tls, "--operator={{ include "drover.operatorAddress" . }}"]
          env:
            - {name: RUST_LOG, value: {{ quote .Values.logLevel }}}
            - {name: DROVER_PUBLISH_CAPACITY, value: "true"}
            - {name: DROVER_NODE_SELECTOR, value: {{ omit (.Values.nodes.nodeSelector | default dict) "kubernetes.io/os" | toJson | quote }}}
          ports:
            - {name: metrics, containerPort: 7421}
          {{- include "drover.probes" . | nindent 10 }}
          resources: {{ toJson .Values.csi.resources }}
          securityContext: {{- include "drover.confined" 65532 | nindent 12 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
            - {name: tls, mountPath: /tls, readOnly: true}
        {{- range $name, $args := $sidecars }}
        - name: {{ $name }}
          image: {{ get $.Values.csi (print $name "Image") | quote }}
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          args: {{ concat (list "--csi-address=/csi/csi.sock" "--retry-interval-max=30s") $args | toJson }}
          resources: {{ toJson $.Values.csi.resources }}
          securityContext: {{- include "drover.confined" 65532 | nindent 12 }}
          volumeMounts:
            - {name: socket, mountPath: /csi}
        {{- end }}
      volumes:
        - {name: socket, emptyDir: {}}
        - {name: tls, secret: {secretName: drover-admin-tls}}
