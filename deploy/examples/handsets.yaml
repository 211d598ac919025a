# IPsec for handsets on two edge nodes, and TLS for softphones through a load balancer. Before applying it:
#   kubectl label namespace NAMESPACE pod-security.kubernetes.io/enforce=privileged --overwrite
#   kubectl taint nodes edge-1 edge-2 dedicated=pcscf:NoSchedule
#   kubectl create secret tls pcscf-tls --cert fullchain.pem --key key.pem
# docs/operate/kubernetes.md lists the ports that the nodes' firewall must close.
apiVersion: kube-ims.io/v1alpha1
kind: ImsCore
metadata:
  name: handsets
spec:
  domain: ims.mnc001.mcc001.3gppnetwork.org
  pcscf:
    ipsec:
      hostNetwork:
        nodes:
          - {name: edge-1, address: 192.0.2.11}
          - {name: edge-2, address: 192.0.2.12}
      algorithms: [null/aes-gcm, hmac-sha-1-96/aes-cbc, hmac-md5-96/aes-cbc]
      required: true
      natPort: 4500
    tls: {secretName: pcscf-tls}
    service: {type: LoadBalancer}
    tolerations:
      - {key: dedicated, value: pcscf, effect: NoSchedule}
