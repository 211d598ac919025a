# Stores that you run yourself. Make the Secret first:
#   kubectl create secret generic redis-urls \
#     --from-literal subscribers=redis://:PASSWORD@HOST:6379 --from-literal state=redis://:PASSWORD@OTHER:6379
apiVersion: kube-ims.io/v1alpha1
kind: ImsCore
metadata:
  name: external-redis
spec:
  domain: ims.example.net
  redis:
    subscribers:
      urlSecret: {name: redis-urls, key: subscribers}
    state:
      urlSecret: {name: redis-urls, key: state}
