{{- if .Values.operator.enabled }}
{{- $operator := .Values.operator }}
{{- $component := list . "operator" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .Release.Name }}-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kube-ims.labels" $component | nindent 4 }}
spec:
  replicas: {{ $operator.replicas }}
  selector:
    matchLabels: {{- include "kube-ims.selector" $component | nindent 6 }}
  template:
    metadata:
      {{- $labels := merge (include "kube-ims.labels" $component | fromYaml) ($operator.podLabels | default dict) }}
      labels: {{- toYaml $labels | nindent 8 }}
      {{- with $operator.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      serviceAccountName: {{ .Release.Name }}-operator
      {{- include "kube-ims.pod" . | nindent 6 }}
      {{- range $key := list "nodeSelector" "affinity" "tolerations" "priorityClassName" }}
      {{- with get $operator $key }}
      {{ $key }}: {{ toJson . }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "kube-ims.selector" $component | nindent 14 }}
      containers:
        - name: operator
          image: {{ include "kube-ims.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [ims-operator, run]
          args:
            - --http=[$(POD_IP)]:9100
            - {{ print "--image=" (include "kube-ims.image" .) | quote }}
            - {{ print "--redis-image=" .Values.redisImage | quote }}
            - {{ print "--log=" $operator.logLevel | quote }}
            {{- range include "kube-ims.namespaces" . | fromJsonArray }}
            - {{ print "--namespace=" . | quote }}
            {{- end }}
            {{- if $operator.applyCrd }}
            - --apply-crd
            {{- end }}
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - {name: http, containerPort: 9100}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 3
            failureThreshold: 6
          resources: {{ toJson $operator.resources }}
          {{- include "kube-ims.container" . | nindent 10 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ .Release.Name }}-operator
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kube-ims.labels" $component | nindent 4 }}
spec:
  clusterIP: None
  selector: {{- include "kube-ims.selector" $component | nindent 4 }}
  ports:
    - {name: http, port: 9100, targetPort: http}
{{- end }}
