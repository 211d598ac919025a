{{- define "kube-ims.grant" }}
{{- $kind := empty .namespace | ternary "ClusterRole" "Role" }}
{{- $release := .root.Release }}
{{- /* With the release's namespace in it, the name is unique in the cluster. */}}
{{- $name := printf "kube-ims:%s:%s:%s" $release.Namespace $release.Name .name }}
{{- $metadata := dict "name" $name "labels" (include "kube-ims.labels" (list .root "operator") | fromYaml) }}
{{- with .namespace }}{{ $_ := set $metadata "namespace" . }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata: {{- toYaml $metadata | nindent 2 }}
rules: {{- include .rules . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata: {{- toYaml $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ quote $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $release.Name }}-operator, namespace: {{ quote $release.Namespace }}}
{{- end }}

{{- if .Values.operator.enabled }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ .Release.Name }}-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kube-ims.labels" (list . "operator") | nindent 4 }}
{{- range include "kube-ims.namespaces" . | fromJsonArray | default (list "") }}
{{- include "kube-ims.grant" (dict "root" $ "name" "cores" "namespace" . "rules" "kube-ims.rules") }}
{{- end }}
{{- if .Values.operator.applyCrd }}
{{- include "kube-ims.grant" (dict "root" $ "name" "crd" "rules" "kube-ims.crdRules") }}
{{- end }}
{{- end }}
