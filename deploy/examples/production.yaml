# Two or more of every role, two S-CSCF pools, a Redis for each store, and a load balancer for the phones.
apiVersion: kube-ims.io/v1alpha1
kind: ImsCore
metadata:
  name: production
spec:
  domain: ims.example.net
  pcscf:
    replicas: 2
    advertise: pcscf.ims.example.net
    service: {type: LoadBalancer}
  icscf: {replicas: 2}
  hss: {replicas: 2, sqnInd: 3}
  scscf:
    pools:
      - name: default
        weight: 3
        autoscaling: {minReplicas: 2, maxReplicas: 10}
        resources:
          requests: {cpu: 500m, memory: 256Mi}
      # The only pool for subscriptions whose mandatory capabilities include 7.
      - name: business
        capabilities: [7]
        replicas: 2
  redis:
    subscribers:
      storage: {size: 20Gi}
    state:
      storage: {size: 10Gi}
      fsync: EverySecond
  registration: {minExpiresSeconds: 600}
  tracing: {endpoint: "http://otel-collector.observability:4317", sampling: 0.001}
