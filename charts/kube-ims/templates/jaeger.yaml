{{- if .Values.jaeger.enabled }}
{{- $component := list . "jaeger" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}-jaeger
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kube-ims.labels" $component | nindent 4 }}
spec:
  replicas: 1
  selector:
    matchLabels: {{- include "kube-ims.selector" $component | nindent 6 }}
  template:
    metadata:
      labels: {{- include "kube-ims.labels" $component | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      {{- include "kube-ims.pod" . | nindent 6 }}
      containers:
        - name: jaeger
          image: {{ .Values.jaeger.image | quote }}
          env:
            - {name: JAEGER_LISTEN_HOST, value: 0.0.0.0}
          ports:
            - {name: otlp, containerPort: 4317}
            - {name: query, containerPort: 16686}
          readinessProbe:
            httpGet: {path: /api/services, port: query}
            periodSeconds: 2
            timeoutSeconds: 3
          resources: {{ toJson .Values.jaeger.resources }}
          {{- include "kube-ims.container" . | nindent 10 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}-jaeger
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kube-ims.labels" $component | nindent 4 }}
spec:
  selector: {{- include "kube-ims.selector" $component | nindent 4 }}
  ports:
    - {name: otlp, port: 4317, targetPort: otlp}
    - {name: query, port: 16686, targetPort: query}
{{- end }}
