apiVersion: v2
name: kube-ims
description: An IMS core (P-CSCF, I-CSCF, S-CSCF and HSS) and the operator that runs it
type: application
version: 0.1.0
appVersion: "0.1.0"
# The rules of the CRD use isCIDR.
kubeVersion: ">=1.31.0-0"
keywords: [ims, sip, volte, operator]
annotations:
  licenses: Apache-2.0
