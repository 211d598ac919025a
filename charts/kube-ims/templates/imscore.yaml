{{- if not (or .Values.core.enabled .Values.operator.enabled) }}
{{- fail "core.enabled and operator.enabled are both false, which leaves nothing to install" }}
{{- end }}
{{- if .Values.core.enabled }}
apiVersion: kube-ims.io/v1alpha1
kind: ImsCore
metadata:
  name: {{ .Release.Name | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kube-ims.labels" (list . "core") | nindent 4 }}
spec: {{- include "kube-ims.spec" . | fromJson | toYaml | nindent 2 }}
{{- end }}
