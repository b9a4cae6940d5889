{{ include "drover.idleAccount" (list . "agent") }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "drover.metadata" (list . "agent") | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "drover.selector" "agent" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "drover.labels" (list . "agent") | nindent 8 }}
    spec:
      serviceAccountName: drover-agent
      {{- include "drover.placement" (list . .Values.nodes) | nindent 6 }}
      {{- include "drover.stoppable" . | nindent 6 }}
      tolerations: {{ toJson .Values.nodes.tolerations }}
      # Block data takes the node's own links, of which a pool may name several.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      # An agent that is told to stop waits until the CSI node holds its mounts.
      terminationGracePeriodSeconds: 300
      containers:
        - name: agent
          {{- include "drover.image" . | nindent 10 }}
          args:
            - agent
            - --node=$(NODE_NAME)
            - --operator={{ include "drover.operatorAddress" . }}
            - --tls=/tls
            - --state=/state
            - --keeper=/keeper/keeper.sock
            - --host-root=/host
            - --listen=0.0.0.0:{{ .Values.agent.port }}
            - --advertise=$(NODE_IP):{{ .Values.agent.port }}
            - --metrics=0.0.0.0:{{ .Values.agent.metricsPort }}
            {{- range .Values.agent.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            - {name: RUST_LOG, value: {{ quote .Values.logLevel }}}
            - {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            - {name: NODE_IP, valueFrom: {fieldRef: {fieldPath: status.hostIP}}}
          ports:
            - {name: data, containerPort: {{ .Values.agent.port }}}
            - {name: metrics, containerPort: {{ .Values.agent.metricsPort }}}
          {{- include "drover.probes" . | nindent 10 }}
          resources: {{ toJson .Values.agent.resources }}
          # Root, to make its directories on disks that root owns, and nothing more.
          securityContext:
            {{- include "drover.confined" 0 | nindent 12 }}
            seLinuxOptions: {type: spc_t}
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: state, mountPath: /state}
            - {name: keeper, mountPath: /keeper}
            {{- range $index, $path := .Values.agent.hostPaths }}
            # A disk that is mounted or unmounted later shows here too.
            - {name: host-{{ $index }}, mountPath: {{ print "/host" $path | clean | quote }}, mountPropagation: HostToContainer}
            {{- end }}
      volumes:
        - {name: tls, secret: {secretName: drover-agent-tls}}
        - {name: state, hostPath: {path: {{ print .Values.stateDir "/agent" | clean | quote }}, type: DirectoryOrCreate}}
        - {name: keeper, hostPath: {path: {{ print .Values.stateDir "/keeper" | clean | quote }}, type: DirectoryOrCreate}}
        {{- range $index, $path := .Values.agent.hostPaths }}
        - {name: host-{{ $index }}, hostPath: {path: {{ quote $path }}, type: DirectoryOrCreate}}
        {{- end }}
