{{- $members := int (include "drover.etcdMembers" .) }}
{{- if $members }}
{{ include "drover.idleAccount" (list . "etcd") }}
---
apiVersion: v1
kind: Service
metadata: {{- include "drover.metadata" (list . "etcd") | nindent 2 }}
spec:
  clusterIP: None
  # Members must find one another before any is ready.
  publishNotReadyAddresses: true
  selector: {{- include "drover.selector" "etcd" | nindent 4 }}
  ports:
    - {name: client, port: 2379}
    - {name: peer, port: 2380}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "drover.metadata" (list . "etcd") | nindent 2 }}
spec:
  serviceName: drover-etcd
  replicas: {{ $members }}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "drover.selector" "etcd" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "drover.labels" (list . "etcd") | nindent 8 }}
    spec:
      serviceAccountName: drover-etcd
      {{- include "drover.placement" (list . .Values.controlPlane) | nindent 6 }}
      tolerations: {{ toJson .Values.controlPlane.tolerations }}
      affinity: {{- include "drover.apart" "etcd" | nindent 8 }}
      initContainers:
        - name: prepare
          {{- include "drover.image" . | nindent 10 }}
          args:
            - operator
            - prepare-etcd
            - --name=$(POD_NAME)
            - --domain=drover-etcd.{{ .Release.Namespace }}.svc
            - --members={{ $members }}
            - --data=/data/etcd
            - --tls=/tls
            - --founded=/founded
            - --config=/config/etcd.json
          env:
            - {name: RUST_LOG, value: {{ quote .Values.logLevel }}}
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          resources: {{ toJson .Values.etcd.resources }}
          # Root, since the kubelet makes a host directory for root.
          securityContext:
            {{- include "drover.confined" 0 | nindent 12 }}
            seLinuxOptions: {type: spc_t}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /config}
            - {name: tls, mountPath: /tls, readOnly: true}
            - {name: founded, mountPath: /founded, readOnly: true}
      containers:
        - name: etcd
          image: {{ quote .Values.etcd.image }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [etcd, --config-file=/config/etcd.json]
          ports:
            - {name: client, containerPort: 2379}
            - {name: peer, containerPort: 2380}
            - {name: metrics, containerPort: 2381}
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 15
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
          resources: {{ toJson .Values.etcd.resources }}
          securityContext:
            {{- include "drover.confined" 0 | nindent 12 }}
            seLinuxOptions: {type: spc_t}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /config, readOnly: true}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - {name: config, emptyDir: {}}
        - {name: tls, secret: {secretName: drover-etcd-tls}}
        - {name: founded, configMap: {name: drover-etcd-founded, optional: true}}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: data}
      spec:
        storageClassName: {{ .Values.etcd.storageClassName | default "drover-etcd" | quote }}
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
{{- if not .Values.etcd.storageClassName }}
---
# The scheduler picks each member's node, and the operator ties the member to it with a volume of this class.
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: drover-etcd
  labels: {{- include "drover.labels" (list . "etcd") | nindent 4 }}
provisioner: drover.dev/etcd
reclaimPolicy: Retain
volumeBindingMode: WaitForFirstConsumer
{{- end }}
{{- if gt $members 1 }}
---
{{ include "drover.disruptionBudget" (list . "etcd") }}
{{- end }}
{{- end }}
