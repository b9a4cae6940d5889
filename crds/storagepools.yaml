# Generated from crds/src. To update: UPDATE_GENERATED=1 cargo test -p drover-crds
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: storagepools.storage.drover.dev
spec:
  group: storage.drover.dev
  names:
    categories:
    - drover
    kind: StoragePool
    plural: storagepools
    singular: storagepool
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: State
      type: string
    - jsonPath: .status.nodes
      name: Nodes
      type: integer
    - jsonPath: .status.nodesUp
      name: Up
      type: integer
    - jsonPath: .status.failureDomains
      name: Domains
      type: integer
    - jsonPath: .status.capacity
      name: Capacity
      type: string
    - jsonPath: .status.used
      name: Used
      type: string
    - jsonPath: .status.free
      name: Free
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Which directories on which nodes hold data.
        properties:
          spec:
            properties:
              devices:
                description: >-
                  The directories that each member offers. Data is moved off one that is taken
                  out of this list.
                items:
                  properties:
                    capacity:
                      description: >-
                        The most that Drover stores there, such as `2Ti`. All of the filesystem when
                        absent.
                      maxLength: 32
                      nullable: true
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a quantity above 0, such as 500Mi, 10Gi or 2T
                        rule: "type(self) in [int] ? self > 0 : isQuantity(self)"
                    nodeSelector:
                      additionalProperties:
                        type: string
                      description: The labels that a member must have to offer it. Every member does when absent.
                      nullable: true
                      type: object
                    path:
                      description: >-
                        A directory on the disk to use. A pattern such as `/mnt/disks/*` stands for
                        each disk mounted where it matches.
                      maxLength: 1024
                      minLength: 1
                      type: string
                    rootDisk:
                      description: |-
                        Says that the directory is meant to be on the node's root disk. Otherwise one there may be taken for a disk
                        that is not mounted.
                      nullable: true
                      type: boolean
                    tier:
                      description: Detected from the disk when absent.
                      enum:
                      - Memory
                      - SSD
                      - HDD
                      - null
                      nullable: true
                      type: string
                  required:
                  - path
                  type: object
                  x-kubernetes-validations:
                  - fieldPath: .path
                    message: must be an absolute path
                    rule: self.path.startsWith('/')
                  - fieldPath: .path
                    message: must name a directory below the root, without '..'
                    rule: "!self.path.matches('(^|/)[.][.](/|$)|^[/.]*$')"
                maxItems: 128
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - path
                x-kubernetes-list-type: map
              dispatch:
                default: Bulk
                description: >-
                  The order of requests on devices of tier HDD. `Bulk` serves one stream's at a
                  time, which saves seeks.
                enum:
                - Bulk
                - FIFO
                type: string
              failureDomainKey:
                default: topology.kubernetes.io/zone
                description: >-
                  The node label that names a failure domain. A node without the label is a
                  domain of its own.
                maxLength: 317
                type: string
              networks:
                default: []
                description: |-
                  Networks between the members. Several give a remote read several paths to choose from. With none, the
                  nodes' main addresses are the one network.
                items:
                  properties:
                    cidr:
                      description: The network's addresses, such as `10.1.0.0/16`.
                      maxLength: 64
                      type: string
                      x-kubernetes-validations:
                      - message: must be a network such as 10.1.0.0/16
                        rule: >-
                          self.matches('^([0-9]{1,3}([.][0-9]{1,3}){3}/([12]?[0-9]|3[0-2])|[0-9a-fA-F]*:[0-9a-fA-F:.]+/([0-9]{1,2}|1[01][0-9]|12[0-8]))$')
                    linkSpeed:
                      description: >-
                        Of each node's link to it, in bits a second, such as `10G`. Measured when
                        absent.
                      maxLength: 32
                      nullable: true
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a quantity of bits a second above 0, such as 10G
                        rule: "type(self) in [int] ? self > 0 : isQuantity(self)"
                    uplinkSpeed:
                      description: >-
                        Between one failure domain and the others, in bits a second. Measured when
                        absent.
                      maxLength: 32
                      nullable: true
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                      - message: must be a quantity of bits a second above 0, such as 10G
                        rule: "type(self) in [int] ? self > 0 : isQuantity(self)"
                  required:
                  - cidr
                  type: object
                maxItems: 8
                type: array
              nodeSelector:
                additionalProperties:
                  type: string
                default: {}
                description: >-
                  The labels that a node must have to be a member. Empty selects every node that
                  runs an agent.
                type: object
              trustShortLivedNodes:
                default: false
                description: >-
                  Lets copies on spot and other short-lived nodes count. Otherwise such nodes
                  only cache what is read.
                type: boolean
            required:
            - devices
            type: object
          status:
            nullable: true
            properties:
              capacity:
                default: ""
                description: Of all devices together, before replication.
                type: string
              conditions:
                default: []
                description: "`Ready`: it can take data. `Degraded`: a member or a device is out of use."
                items:
                  description: >-
                    Condition contains details for one aspect of the current state of this API
                    Resource.
                  properties:
                    lastTransitionTime:
                      description: >-
                        lastTransitionTime is the last time the condition transitioned from one status
                        to another. This should be when the underlying condition changed.  If that is not
                        known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: >-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      type: string
                    observedGeneration:
                      description: >-
                        observedGeneration represents the .metadata.generation that the condition was
                        set based upon. For instance, if .metadata.generation is currently 12, but the
                        .status.conditions[x].observedGeneration is 9, the condition is out of date with
                        respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: >-
                        reason contains a programmatic identifier indicating the reason for the
                        condition's last transition. Producers of specific condition types may define expected
                        values and meanings for this field, and whether the values are considered a
                        guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
              failureDomains:
                default: 0
                description: How many failure domains the members are in.
                format: int64
                type: integer
              free:
                default: ""
                description: What new copies may still take.
                type: string
              nodes:
                default: 0
                description: Members, up or down.
                format: int64
                type: integer
              nodesUp:
                default: 0
                description: Members whose agent reports.
                format: int64
                type: integer
              observedGeneration:
                default: 0
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              used:
                default: ""
                description: What copies take.
                type: string
              warnings:
                default: []
                description: >-
                  What puts no data at risk, and may yet not be what was meant, such as a tier
                  that could not be detected.
                items:
                  type: string
                type: array
            type: object
        required:
        - spec
        title: StoragePool
        type: object
    served: true
    storage: true
    subresources:
      status: {}
