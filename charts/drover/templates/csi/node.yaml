{{- $kubeletDir := clean .Values.kubeletDir }}
{{ include "drover.idleAccount" (list . "csi-node") }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "drover.metadata" (list . "csi-node") | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "drover.selector" "csi-node" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "drover.labels" (list . "csi-node") | nindent 8 }}
      annotations: {{- include "drover.lastToGo" . | nindent 8 }}
    spec:
      serviceAccountName: drover-csi-node
      {{- include "drover.placement" (list . .Values.nodes) | nindent 6 }}
      # The kernel names a mount's callers as its maker would see them, so from a pod's own namespace they are all 0.
      # This also shows the kubelet's flags.
      hostPID: true
      {{- include "drover.everywhere" . | nindent 6 }}
      # A CSI node that is told to stop waits until the agent holds its mounts.
      terminationGracePeriodSeconds: 300
      containers:
        - name: node
          {{- include "drover.image" . | nindent 10 }}
          args:
            - csi
            - node
            - --node=$(NODE_NAME)
            - {{ print "--kubelet-dir=" $kubeletDir | quote }}
            - --keeper=/keeper/keeper.sock
            - --agent-deadline={{ .Values.agent.deadline }}
          env:
            - {name: RUST_LOG, value: {{ quote .Values.logLevel }}}
            - {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            # While the agent is away, this pod reads its journals and keeps its sessions alive. These are no flags,
            # so that an older image still starts.
            - {name: DROVER_AGENT_STATE, value: /state}
            - {name: DROVER_KEEPER_OPERATOR, value: {{ include "drover.operatorAddress" . | quote }}}
            - {name: DROVER_KEEPER_TLS, value: /tls}
            - {name: DROVER_EVICTION_LINES, value: /keeper/eviction-lines.json}
          ports:
            - {name: metrics, containerPort: 7421}
          {{- include "drover.probes" . | nindent 10 }}
          resources: {{ toJson .Values.csi.resources }}
          # Kubernetes lets only a privileged container make mounts that the host sees.
          securityContext: {privileged: true, runAsUser: 0, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: kubelet, mountPath: {{ quote $kubeletDir }}, mountPropagation: Bidirectional}
            - {name: keeper, mountPath: /keeper}
            - {name: state, mountPath: /state}
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: kubelet, hostPath: {path: {{ quote $kubeletDir }}, type: Directory}}
        - {name: keeper, hostPath: {path: {{ print .Values.stateDir "/keeper" | clean | quote }}, type: DirectoryOrCreate}}
        - {name: state, hostPath: {path: {{ print .Values.stateDir "/agent" | clean | quote }}, type: DirectoryOrCreate}}
        - {name: tls, secret: {secretName: drover-agent-tls}}
        - {name: tmp, emptyDir: {medium: Memory, sizeLimit: 1Mi}}
