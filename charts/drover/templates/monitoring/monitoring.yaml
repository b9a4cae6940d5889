{{- with .Values.monitoring }}
{{- if .dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "drover.metadata" (list $ "dashboard") | nindent 2 }}
    {{- range $key, $value := .dashboardLabels }}
    {{ quote $key }}: {{ quote $value }}
    {{- end }}
data:
  drover.json: {{ $.Files.Get "files/dashboard.json" | quote }}
{{- end }}
{{- if .podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "drover.metadata" (list $ "monitor") | nindent 2 }}
    {{- range $key, $value := .labels }}
    {{ quote $key }}: {{ quote $value }}
    {{- end }}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: drover}
  podMetricsEndpoints:
    - port: metrics
      # A series' `namespace` is that of its claim, not ours.
      honorLabels: true
      relabelings:
        - {targetLabel: job, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component], replacement: drover-$1}
        - {targetLabel: node, sourceLabels: [__meta_kubernetes_pod_node_name]}
{{- end }}
{{- if .prometheusRule }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "drover.metadata" (list $ "alerts") | nindent 2 }}
    {{- range $key, $value := .labels }}
    {{ quote $key }}: {{ quote $value }}
    {{- end }}
spec: {{- $.Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- end }}
