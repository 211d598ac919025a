{{- if .Values.redisHa.enabled }}
{{- $ha := .Values.redisHa }}
{{- $secret := printf "%s-ha" .Release.Name }}
{{- if gt (len .Release.Name) 37 }}
{{- fail "with redisHa.enabled, the release's name has at most 37 characters" }}
{{- end }}
{{- $kept := dig "data" "password" "" (lookup "v1" "Secret" .Release.Namespace $secret | default dict) | b64dec }}
{{- $password := $kept | default $ha.password | default (randAlphaNum 32) }}
{{- $urls := dict }}
{{- range $store, $users := dict "state" (list "pcscf" "scscf" "hss") "subscribers" (list "hss") }}
{{- $name := printf "%s-%s" $secret $store }}
{{- $component := list $ (printf "ha-%s" $store) }}
{{- $domain := printf "%s.%s.svc" $name $.Release.Namespace }}
{{- $peers := list }}
{{- range until 3 }}{{ $peers = append $peers (printf "%s-%d.%s" $name . $domain) }}{{ end }}
{{- $_ := set $urls $store (printf "redis+sentinel://:%s@%s/ims?wait=1&sentinel_password=%s" $password (join "," $peers) $password) }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "kube-ims.labels" $component | nindent 4 }}
spec:
  # With only two pods, losing one would stop writes and leave the Sentinels without a majority.
  replicas: 3
  serviceName: {{ $name }}
  podManagementPolicy: Parallel
  # Gives the Sentinels time to see that a pod is back before an update restarts the next.
  minReadySeconds: 15
  selector:
    matchLabels: {{- include "kube-ims.selector" $component | nindent 6 }}
  template:
    metadata:
      labels: {{- include "kube-ims.selector" $component | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999
        runAsGroup: 999
        fsGroup: 999
        seccompProfile: {type: RuntimeDefault}
      {{- with $.Values.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      nodeSelector: {{ toJson $ha.nodeSelector }}
      tolerations: {{ toJson $ha.tolerations }}
      {{- with $ha.spreadOver }}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: {{ . | quote }}
              labelSelector:
                matchLabels: {{- include "kube-ims.selector" $component | nindent 18 }}
      {{- end }}
      containers:
        {{- range $program, $port := dict "redis" 6379 "sentinel" 26379 }}
        - name: {{ $program }}
          image: {{ $.Values.redisImage | quote }}
          command: [sh, -c, {{ $.Files.Get "files/redis-ha.sh" | toJson }}, redis-ha.sh, {{ $program }}]
          env:
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: SELF, value: "$(POD).{{ $domain }}"}
            - {name: PEERS, value: {{ join " " $peers | quote }}}
            - {name: DATA, value: /data}
            - {name: REDIS_PORT, value: "6379"}
            - {name: SENTINEL_PORT, value: "26379"}
            - {name: FSYNC, value: {{ eq $ha.fsync "Always" | ternary "always" "everysec" }}}
            - {name: REDISCLI_AUTH, valueFrom: {secretKeyRef: {name: {{ $secret }}, key: password}}}
          ports:
            - {name: {{ $program }}, containerPort: {{ $port }}}
          readinessProbe:
            {{- if eq $program "redis" }}
            exec:
              command: [sh, -c, "redis-cli INFO replication | grep -qE '^(role:master|master_link_status:up)'"]
            {{- else }}
            tcpSocket: {port: sentinel}
            {{- end }}
            periodSeconds: 2
            timeoutSeconds: 3
          volumeMounts:
            - {name: data, mountPath: /data}
          resources: {{ eq $program "redis" | ternary $ha.resources $ha.sentinelResources | toJson }}
          {{- include "kube-ims.container" $ | nindent 10 }}
        {{- end }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $ha.storage.storageClassName }}
        storageClassName: {{ . | quote }}
        {{- end }}
        resources:
          requests: {storage: {{ $ha.storage.size | quote }}}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "kube-ims.labels" $component | nindent 4 }}
spec:
  clusterIP: None
  # A replica is ready only once it has found its master by name.
  publishNotReadyAddresses: true
  selector: {{- include "kube-ims.selector" $component | nindent 4 }}
  ports:
    - {name: redis, port: 6379}
    - {name: sentinel, port: 26379}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "kube-ims.labels" $component | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "kube-ims.selector" $component | nindent 6 }}
{{- if $ha.networkPolicy }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  namespace: {{ $.Release.Namespace | quote }}
  labels: {{- include "kube-ims.labels" $component | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "kube-ims.selector" $component | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 6379}, {port: 26379}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/instance: {{ $.Release.Name | quote }}}
            matchExpressions:
              - {key: app.kubernetes.io/component, operator: In, values: {{ append $users (last $component) | toJson }}}
{{- end }}
{{- end }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ $secret }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "kube-ims.labels" (list . "ha") | nindent 4 }}
  # The volumes outlive the release, and the Sentinels keep the password on them.
  annotations: {helm.sh/resource-policy: keep}
data:
  password: {{ b64enc $password | quote }}
  {{- range $store, $url := $urls }}
  {{ $store }}: {{ b64enc $url | quote }}
  {{- end }}
{{- end }}
