{{- if .Values.networkPolicy.enabled }}
{{- $ours := dict "podSelector" (dict "matchLabels" (dict "app.kubernetes.io/name" "drover")) }}
{{- /* The agents use the host's network, which a NetworkPolicy does not reach. */}}
{{- range list "operator" "etcd" "csi-controller" "csi-node" }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{- include "drover.metadata" (list $ .) | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{- include "drover.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: metrics}]
      {{- with $.Values.networkPolicy.metricsFrom }}
      from: {{ toJson . }}
      {{- end }}
    {{- if eq . "operator" }}
    - ports: [{port: calls}, {port: webhook}]
      {{- with $.Values.networkPolicy.operatorFrom }}
      from: {{ append . $ours | toJson }}
      {{- end }}
    {{- else if eq . "etcd" }}
    - ports: [{port: client}, {port: peer}]
      from:
        {{- range list "operator" "etcd" }}
        - podSelector:
            matchLabels: {{- include "drover.selector" . | nindent 14 }}
        {{- end }}
    {{- end }}
{{- end }}
{{- end }}
