{{/*
Not empty if the agent can do with a read-only root filesystem: no device, in the values or in the cluster, can be a
directory there outside `stateDir`. `helm template` sees no cluster, and so cannot tell.
*/}}
{{- define "drover.isNarrow" -}}
{{- if and (kindIs "string" .Values.agent.hostPaths) (lookup "v1" "Namespace" "" "kube-system") -}}
  {{- $home := print (clean .Values.stateDir) "/" -}}
  {{- $live := list -}}
  {{- if .Capabilities.APIVersions.Has "storage.drover.dev/v1alpha1/StoragePool" -}}
    {{- range (lookup "storage.drover.dev/v1alpha1" "StoragePool" "" "").items -}}
      {{- $live = append $live .spec -}}
    {{- end -}}
  {{- end -}}
  {{- /* An agent that could write to the root filesystem may have made a device there under any name. */ -}}
  {{- $wasWide := not (empty $live) -}}
  {{- range dig "spec" "template" "spec" "volumes" list (lookup "apps/v1" "DaemonSet" .Release.Namespace "drover-agent") -}}
    {{- $wasWide = and $wasWide (ne .name "nothing") -}}
  {{- end -}}
  {{- $isNarrow := not (regexMatch (printf "^(/etc|/run|%s)/" (regexQuoteMeta (clean .Values.kubeletDir))) $home) -}}
  {{- range concat $live (values (.Values.pools | default dict)) -}}
    {{- range (. | default dict).devices -}}
      {{- $path := print (clean (toString .path)) "/" -}}
      {{- $isDisk := and (regexMatch "^/(mnt|media|var/mnt)/" $path) (not .rootDisk) (or (not $wasWide) (regexMatch "[*?]" $path)) -}}
      {{- $isNarrow = and $isNarrow (or $isDisk (hasPrefix $home $path)) -}}
    {{- end -}}
  {{- end -}}
  {{- if $isNarrow }}true{{ end -}}
{{- end -}}
{{- end }}
