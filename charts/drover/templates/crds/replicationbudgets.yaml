# Generated from crds/src. To update: UPDATE_GENERATED=1 cargo test -p drover-crds
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: replicationbudgets.storage.drover.dev
spec:
  group: storage.drover.dev
  names:
    categories:
    - drover
    kind: ReplicationBudget
    plural: replicationbudgets
    singular: replicationbudget
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.capacity
      name: Capacity
      type: string
    - jsonPath: .status.spent
      name: Spent
      type: string
    - jsonPath: .status.extraCopies
      name: Copies
      type: integer
    - jsonPath: .status.imbalanceBefore
      name: Imbalance
      type: string
    - jsonPath: .status.imbalanceAfter
      name: After
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Capacity to spend on extra copies of the data that is read most.
        properties:
          spec:
            properties:
              capacity:
                default: 10%
                description: >-
                  A size such as `500Gi`, or a share such as `10%` of the pools that its policies
                  use. `0` turns it off.
                maxLength: 32
                nullable: true
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a quantity such as 500Gi, or a share from 0% to 100%
                  rule: "type(self) == int ? self >= 0 : self.matches('^(100|[0-9]{1,2}([.][0-9]+)?)%$') || isQuantity(self)"
              epsilon:
                default: 0.1
                description: >-
                  A move is made only if it gains at least this share of the load that it
                  balances.
                format: double
                maximum: 1.0
                minimum: 0.0
                type: number
              maxMovesPerPeriod:
                default: 1000
                description: The most copies that are made in one period.
                format: int32
                maximum: 1000000.0
                minimum: 0.0
                type: integer
              period:
                default: 5m
                description: How often copies are planned.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 30s, 5m or 1h30m
                  rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
              window:
                default: 2h
                description: How far back reads count toward popularity.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 30s, 5m or 1h30m
                  rule: self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$')
            type: object
          status:
            nullable: true
            properties:
              capacity:
                default: ""
                description: The capacity as a size.
                type: string
              conditions:
                default: []
                description: "`Ready`: the planner follows this spec."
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
              extraCopies:
                default: 0
                description: How many extra copies there are.
                format: int64
                type: integer
              imbalanceAfter:
                default: ""
                description: The same once that plan is carried out.
                type: string
              imbalanceBefore:
                default: ""
                description: The busiest node's read load over the mean, before the last plan.
                type: string
              observedGeneration:
                default: 0
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              spent:
                default: ""
                description: What extra copies take.
                type: string
              volumes:
                default: []
                description: The volumes on which the most is spent.
                items:
                  properties:
                    name:
                      description: "`namespace/claim`, or the name of a volume that has no claim."
                      type: string
                    spent:
                      description: What its extra copies take.
                      type: string
                  required:
                  - name
                  - spent
                  type: object
                type: array
            type: object
        required:
        - spec
        title: ReplicationBudget
        type: object
    served: true
    storage: true
    subresources:
      status: {}
