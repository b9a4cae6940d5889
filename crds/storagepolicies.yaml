# Generated from crds/src. To update: UPDATE_GENERATED=1 cargo test -p drover-crds
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: storagepolicies.storage.drover.dev
spec:
  group: storage.drover.dev
  names:
    categories:
    - drover
    kind: StoragePolicy
    plural: storagepolicies
    singular: storagepolicy
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: State
      type: string
    - jsonPath: .spec.pool
      name: Pool
      type: string
    - jsonPath: .spec.replicas
      name: Replicas
      type: integer
    - jsonPath: .spec.syncReplicas
      name: Sync
      type: integer
    - jsonPath: .status.volumes
      name: Volumes
      type: integer
    - jsonPath: .status.used
      name: Used
      type: string
    - jsonPath: .status.lag
      name: Lag
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          How many copies a volume's data gets, and where. An edit applies to existing
          volumes, with no remount.
        properties:
          spec:
            properties:
              accessTimes:
                default: false
                description: |-
                  Reads update access times, as with the mount option `relatime`: once after each change, and once a day. Each
                  update costs as much as a `chmod`.
                type: boolean
              backgroundOneIn:
                default: 20
                description: >-
                  A busy device or link lets one byte of background copies through for this many
                  of programs'.
                format: int32
                maximum: 1000.0
                minimum: 1.0
                type: integer
              budget:
                default: default
                description: The ReplicationBudget that pays for extra copies. Empty for none.
                maxLength: 253
                type: string
              consistency:
                default: CloseToOpen
                description: |-
                  With `CloseToOpen`, another node sees a write once the writer has closed the file and the reader opens it.
                  With `Strong`, it sees the write as soon as it returns.
                enum:
                - CloseToOpen
                - Strong
                type: string
              flowControl:
                default: true
                description: >-
                  Makes background copies yield to programs' reads and writes, and share by
                  `flowWeight`.
                type: boolean
              flowWeight:
                default: 1
                description: Each volume's share of background replication, against other volumes' weights.
                format: int32
                maximum: 10000.0
                minimum: 1.0
                type: integer
              localReads:
                default: Adaptive
                description: |-
                  How a large read uses several copies on one node. `Stripe` spreads it over them, `Steer` binds it to the least
                  loaded, and `Adaptive` stripes at low load and steers at high load.
                enum:
                - Adaptive
                - Stripe
                - Steer
                type: string
              maxLag:
                default: 32Gi
                description: >-
                  When a volume has more than this still to be copied, its writers make more of
                  the copies themselves.
                maxLength: 32
                nullable: true
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a quantity above 0, such as 500Mi or 32Gi
                  rule: "type(self) in [int] ? self > 0 : isQuantity(self)"
              minFailureDomains:
                default: 2
                description: >-
                  Failure domains that a block's copies are spread over. A value above `replicas`
                  counts as `replicas`.
                format: int32
                maximum: 16.0
                minimum: 1.0
                type: integer
              pool:
                default: default
                description: The StoragePool that holds the copies.
                maxLength: 253
                minLength: 1
                type: string
              remoteReads:
                default: Scheduled
                description: |-
                  How a read chooses among other nodes. `Scheduled` weighs what the pool's networks carry, and asks a second copy
                  when the first is slow. `Nearest` takes a copy in the same failure domain.
                enum:
                - Scheduled
                - Nearest
                type: string
              replicas:
                default: 3
                description: Copies of each block, on different nodes.
                format: int32
                maximum: 16.0
                minimum: 1.0
                type: integer
              smallWritesToSSD:
                default: true
                description: >-
                  Sends small and scattered writes to an SSD, if `tiers` has it, whatever their
                  order.
                type: boolean
              snapshots:
                description: Takes snapshots of each volume on a schedule. There are none when absent.
                nullable: true
                properties:
                  every:
                    default: 1h
                    description: The time from one snapshot to the next, of a second or more.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 30s, 5m or 1h30m
                      rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
                  keep:
                    default: 24
                    description: How many of them each volume keeps. The oldest go first.
                    format: int32
                    maximum: 1000.0
                    minimum: 1.0
                    type: integer
                type: object
              superlocal:
                default: false
                description: >-
                  Keeps a second copy of each block on another device of one holder, out of the
                  budget.
                type: boolean
              syncReplicas:
                default: 2
                description: >-
                  Copies that are on disk before `fsync` returns. The rest follow in the
                  background.
                format: int32
                maximum: 16.0
                minimum: 1.0
                type: integer
              tiers:
                default:
                - SSD
                - HDD
                description: >-
                  The tiers that copies may be on. A copy in `Memory` never counts toward
                  `replicas`.
                items:
                  enum:
                  - Memory
                  - SSD
                  - HDD
                  type: string
                maxItems: 3
                minItems: 1
                type: array
                x-kubernetes-validations:
                - message: must have SSD or HDD, as a copy in Memory is not durable
                  rule: self.exists(tier, tier != 'Memory')
              trash:
                default: 24h
                description: >-
                  For how long deleted files and volumes can be had back, unless the pool runs
                  short. `0` turns it off.
                maxLength: 32
                nullable: true
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be 0, or a duration such as 30m, 24h or 168h
                  rule: "type(self) == int ? self == 0 : self.matches('^(0|([0-9]+([.][0-9]+)?(ms|s|m|h))+)$')"
            type: object
            x-kubernetes-validations:
            - fieldPath: .syncReplicas
              message: syncReplicas (2 unless set) must not be above replicas
              rule: self.syncReplicas <= self.replicas
          status:
            nullable: true
            properties:
              conditions:
                default: []
                description: "`Ready`: volumes can use it. `Degraded`: some data has, or can get, fewer copies than it asks for."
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
              lag:
                default: ""
                description: Data that still waits for a copy.
                type: string
              lagSeconds:
                default: 0
                description: How long the oldest of that data has waited.
                format: int64
                type: integer
              observedGeneration:
                default: 0
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              used:
                default: ""
                description: What those volumes hold, before replication.
                type: string
              volumes:
                default: 0
                description: Volumes that follow it.
                format: int64
                type: integer
            type: object
        required:
        - spec
        title: StoragePolicy
        type: object
    served: true
    storage: true
    subresources:
      status: {}
