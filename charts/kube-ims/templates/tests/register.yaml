{{- /* Its phone has a SIM and comes through the Service, so it cannot use IPsec. */}}
{{- if and .Values.core.enabled (not (dig "pcscf" "ipsec" "required" false .Values.core)) }}
{{- $spec := include "kube-ims.spec" . | fromJson }}
apiVersion: v1
kind: Pod
metadata:
  name: {{ .Release.Name }}-test
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kube-ims.labels" (list . "test") | nindent 4 }}
  annotations:
    helm.sh/hook: test
    # `helm uninstall` would leave it behind. `helm test --logs` prints its log first.
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded,hook-failed
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "kube-ims.pod" (dict "Values" $spec) | nindent 2 }}
  containers:
    - name: phone
      image: {{ $spec.image | quote }}
      imagePullPolicy: {{ $spec.imagePullPolicy }}
      command: [ims, ue, check]
      args:
        - --pcscf={{ include "kube-ims.pcscf" . }}
        - --domain={{ $spec.domain }}
      env:
        - name: IMS_ADMIN
          value: http://{{ .Release.Name }}-admin:8080
        - name: IMS_ADMIN_TOKEN
          valueFrom: {secretKeyRef: {name: {{ .Release.Name }}-admin, key: token}}
      resources:
        requests: {cpu: 10m, memory: 32Mi}
        limits: {memory: 128Mi}
      {{- include "kube-ims.container" . | nindent 6 }}
{{- end }}
