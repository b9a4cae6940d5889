apiVersion: v2
name: drover
description: A replicated ReadWriteMany filesystem on the nodes' own disks
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.29.0-0"
keywords: [storage, csi, filesystem, rwx]
annotations:
  artifacthub.io/license: Apache-2.0
