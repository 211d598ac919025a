# The image of the operator and of the four roles. None is published: build deploy/Dockerfile.
image:
  repository: kube-ims
  # Default: the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# For every pod, as [{name: SECRET}].
imagePullSecrets: []
# The image of a Redis that the operator runs.
redisImage: redis:7

# For each store, three pods of Redis and Sentinel, with writes that wait for a replica: see
# docs/operate/kubernetes.md. They take the place of the operator's one Redis, whose records are not moved.
redisHa:
  enabled: false
  # Read at the first install only. Default: a random one, which `helm template` cannot keep.
  password: ""
  # No two pods of a store share a value of this node label. "" allows it, as on a cluster of one node.
  spreadOver: kubernetes.io/hostname
  # Always or EverySecond.
  fsync: EverySecond
  # Of each pod. It cannot change after the install.
  storage: {size: 1Gi, storageClassName: ""}
  # Admit only the roles that use each store.
  networkPolicy: true
  resources:
    requests: {cpu: 50m, memory: 64Mi}
  sentinelResources:
    requests: {cpu: 10m, memory: 16Mi}
  nodeSelector: {}
  tolerations: []

# One ImsCore, named after the release. Every key but `enabled` is a field of its spec: see
# docs/reference/imscore-fields.md, or `kubectl explain imscore.spec`.
core:
  # false installs the operator alone.
  enabled: true
  # It cannot change after the install.
  domain: ims.mnc001.mcc001.3gppnetwork.org
  # Numbers that are not ours get 404 until a trunk takes them.
  # calls:
  #   countryCode: "44"
  #   trunks: [{match: "+", uri: "sip:192.0.2.10"}]
  # Access security is off until it is asked for: see docs/operate/kubernetes.md.
  # pcscf:
  #   tls: {secretName: pcscf-tls}
  #   ipsec:
  #     hostNetwork:
  #       nodes: [{name: edge-1, address: 192.0.2.11}]

operator:
  # false installs only the core, for an operator that already watches this namespace.
  enabled: true
  # Each core is led by one replica at a time.
  replicas: 1
  # Namespaces whose cores it runs, besides the release's own. They must exist.
  namespaces: []
  # Run the cores of every namespace, with a ClusterRole in place of Roles.
  allNamespaces: false
  # Let it update the CRD when it starts, which Helm never does. This needs a ClusterRole for that one object.
  applyCrd: true
  logLevel: info
  resources:
    requests: {cpu: 20m, memory: 64Mi}
  nodeSelector: {}
  affinity: {}
  tolerations: []
  priorityClassName: ""
  podLabels: {}
  podAnnotations: {}

# Scraping by the Prometheus Operator, whose CRD must be installed.
serviceMonitor:
  enabled: false
  interval: 30s
  # The labels by which your Prometheus selects its ServiceMonitors.
  labels: {}

# A Jaeger for trying things out: it keeps traces in memory and asks for no password. Unless core.tracing says
# otherwise, the core sends it a trace of every request.
jaeger:
  enabled: false
  image: jaegertracing/jaeger:2.12.0
  resources:
    requests: {cpu: 20m, memory: 64Mi}
    limits: {memory: 1Gi}
