{{- if .Values.serviceMonitor.enabled }}
{{- $labels := include "kube-ims.labels" (list . "metrics") | fromYaml }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ .Release.Name | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- mergeOverwrite $labels (.Values.serviceMonitor.labels | default dict) | toYaml | nindent 4 }}
spec:
  # The operator and each Deployment of the core have exactly one Service with a port called http.
  selector:
    matchLabels:
      app.kubernetes.io/name: kube-ims
      app.kubernetes.io/instance: {{ .Release.Name | quote }}
  targetLabels: [kube-ims.io/pool]
  endpoints:
    - port: http
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
{{- end }}
