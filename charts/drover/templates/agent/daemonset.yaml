{{- $isNarrow := include "drover.isNarrow" . }}
{{- $writable := ternary (list (ternary .Values.stateDir "/" (not (not $isNarrow)))) .Values.agent.hostPaths (kindIs "string" .Values.agent.hostPaths) }}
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
      annotations: {{- include "drover.lastToGo" . | nindent 8 }}
    spec:
      serviceAccountName: drover-agent
      {{- include "drover.placement" (list . .Values.nodes) | nindent 6 }}
      {{- include "drover.stoppable" . | nindent 6 }}
      {{- include "drover.everywhere" . | nindent 6 }}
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
            - "--listen=[::]:{{ .Values.agent.port }}"
            - --advertise=$(NODE_IP):{{ .Values.agent.port }}
            - "--metrics=[::]:{{ .Values.agent.metricsPort }}"
            {{- range .Values.agent.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            - {name: RUST_LOG, value: {{ quote .Values.logLevel }}}
            - {name: NODE_NAME, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            - {name: NODE_IP, valueFrom: {fieldRef: {fieldPath: status.hostIP}}}
            - {name: DROVER_HOME, value: {{ clean .Values.stateDir | quote }}}
            - {name: DROVER_EVICTION_LINES, value: /keeper/eviction-lines.json}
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
            {{- if $isNarrow }}
            # Only the root filesystem itself is read-only. The disks that are mounted on it are not.
            - {name: host, mountPath: /host, readOnly: true, mountPropagation: HostToContainer}
            {{- range list "/etc" "/proc" "/run" "/sys" .Values.kubeletDir }}
            - {name: nothing, mountPath: {{ print "/host" . | clean | quote }}, readOnly: true}
            {{- end }}
            {{- end }}
            {{- range $index, $path := $writable }}
            # A disk that is mounted or unmounted later shows here too.
            - {name: host-{{ $index }}, mountPath: {{ print "/host" $path | clean | quote }}, mountPropagation: HostToContainer}
            {{- end }}
      volumes:
        - {name: tls, secret: {secretName: drover-agent-tls}}
        - {name: state, hostPath: {path: {{ print .Values.stateDir "/agent" | clean | quote }}, type: DirectoryOrCreate}}
        - {name: keeper, hostPath: {path: {{ print .Values.stateDir "/keeper" | clean | quote }}, type: DirectoryOrCreate}}
        {{- if $isNarrow }}
        - {name: host, hostPath: {path: /, type: Directory}}
        - {name: nothing, emptyDir: {medium: Memory, sizeLimit: 4Ki}}
        {{- end }}
        {{- range $index, $path := $writable }}
        - {name: host-{{ $index }}, hostPath: {path: {{ quote $path }}, type: DirectoryOrCreate}}
        {{- end }}
