{{- define "kube-ims.image" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion -}}
{{/* A values file gives numbers as floats, which would print as 2.0260101e+07. */ -}}
{{ .Values.image.repository }}:{{ kindIs "float64" $tag | ternary (int64 $tag) $tag }}
{{- end }}

{{/* These two take (list $ COMPONENT). */}}
{{- define "kube-ims.selector" -}}
app.kubernetes.io/name: kube-ims
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "kube-ims.labels" -}}
{{- $chart := (first .).Chart -}}
{{ include "kube-ims.selector" . }}
app.kubernetes.io/version: {{ $chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
helm.sh/chart: {{ printf "%s-%s" $chart.Name $chart.Version | replace "+" "_" }}
{{- end }}

{{/* What every pod of the chart has. With kube-ims.container, it meets the restricted Pod Security level. */}}
{{- define "kube-ims.pod" -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
{{- with .Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- end }}

{{- define "kube-ims.container" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* The spec of the ImsCore, as JSON. It names its images, so that any operator gives it the same pods. */}}
{{- define "kube-ims.spec" -}}
{{- $spec := dict "image" (include "kube-ims.image" .) "imagePullPolicy" .Values.image.pullPolicy -}}
{{- $_ := set $spec "redis" (dict "image" .Values.redisImage) -}}
{{- if .Values.redisHa.enabled -}}
{{- range list "state" "subscribers" -}}
{{- if dig "redis" . nil $.Values.core | kindIs "map" -}}
{{- fail (printf "redisHa.enabled provides both stores: remove core.redis.%s" .) -}}
{{- end -}}
{{- $_ := set $spec.redis . (dict "urlSecret" (dict "name" (printf "%s-ha" $.Release.Name) "key" .)) -}}
{{- end -}}
{{- end -}}
{{- with .Values.imagePullSecrets }}{{ $_ := set $spec "imagePullSecrets" . }}{{ end -}}
{{- if .Values.jaeger.enabled -}}
{{- $_ := set $spec "tracing" (dict "endpoint" (printf "http://%s-jaeger:4317" .Release.Name) "sampling" 1) -}}
{{- end -}}
{{ omit .Values.core "enabled" | deepCopy | mergeOverwrite $spec | toJson }}
{{- end }}

{{/* Where phones in the namespace reach the core, as HOST:PORT. */}}
{{- define "kube-ims.pcscf" -}}
{{ .Release.Name }}-pcscf:{{ dig "pcscf" "service" "port" 5060 .Values.core }}
{{- end }}

{{/* The namespaces that the operator watches, as a JSON list. Empty means all. */}}
{{- define "kube-ims.namespaces" -}}
{{- $named := prepend (.Values.operator.namespaces | default list) .Release.Namespace | uniq -}}
{{ .Values.operator.allNamespaces | ternary list $named | toJson }}
{{- end }}
