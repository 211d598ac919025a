# One replica of each role, and a persistent Redis.
apiVersion: kube-ims.io/v1alpha1
kind: ImsCore
metadata:
  name: minimal
spec:
  domain: ims.mnc001.mcc001.3gppnetwork.org
