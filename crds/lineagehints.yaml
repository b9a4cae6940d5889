# Generated from crds/src. To update: UPDATE_GENERATED=1 cargo test -p drover-crds
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: lineagehints.storage.drover.dev
spec:
  group: storage.drover.dev
  names:
    categories:
    - drover
    kind: LineageHint
    plural: lineagehints
    singular: lineagehint
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: State
      type: string
    - jsonPath: .status.done
      name: Done
      type: string
    - jsonPath: .status.running
      name: Running
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Which step of a pipeline reads and writes what, so that data is moved before it
          is read.
        properties:
          spec:
            properties:
              steps:
                description: "In any order: a step follows those that write what it reads."
                items:
                  properties:
                    name:
                      description: Unique in this hint.
                      maxLength: 253
                      minLength: 1
                      type: string
                    nodeSelector:
                      additionalProperties:
                        type: string
                      description: |-
                        The labels of the nodes on which the step will run. Its input goes to each of them as soon as it is written,
                        within the budget.
                      maxProperties: 32
                      nullable: true
                      type: object
                    podSelector:
                      description: >-
                        The pods of this namespace that carry out the step. Without it the step has
                        none, and stays pending.
                      nullable: true
                      properties:
                        matchExpressions:
                          default: []
                          description: Further requirements, all of which must hold.
                          items:
                            properties:
                              key:
                                description: A label.
                                type: string
                              operator:
                                description: How the label relates to `values`.
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                                type: string
                              values:
                                default: []
                                description: For `In` and `NotIn`.
                                items:
                                  type: string
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                          maxItems: 16
                          type: array
                        matchLabels:
                          additionalProperties:
                            type: string
                          default: {}
                          description: Labels that the pod must have.
                          type: object
                      type: object
                    reads:
                      default: []
                      description: The step's inputs.
                      items:
                        properties:
                          claim:
                            description: A claim in the same namespace. In a local cluster, a volume.
                            maxLength: 253
                            minLength: 1
                            type: string
                          path:
                            default: /
                            description: A file or a tree, from the root of the volume. It need not exist yet.
                            maxLength: 1024
                            type: string
                            x-kubernetes-validations:
                            - message: must start with '/', the root of the volume
                              rule: self.startsWith('/')
                            - message: must not contain '..'
                              rule: "!self.contains('/../') && !self.endsWith('/..')"
                        required:
                        - claim
                        type: object
                      maxItems: 32
                      type: array
                    writes:
                      default: []
                      description: The step's outputs.
                      items:
                        properties:
                          claim:
                            description: A claim in the same namespace. In a local cluster, a volume.
                            maxLength: 253
                            minLength: 1
                            type: string
                          path:
                            default: /
                            description: A file or a tree, from the root of the volume. It need not exist yet.
                            maxLength: 1024
                            type: string
                            x-kubernetes-validations:
                            - message: must start with '/', the root of the volume
                              rule: self.startsWith('/')
                            - message: must not contain '..'
                              rule: "!self.contains('/../') && !self.endsWith('/..')"
                        required:
                        - claim
                        type: object
                      maxItems: 32
                      type: array
                  required:
                  - name
                  type: object
                maxItems: 128
                minItems: 1
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
            required:
            - steps
            type: object
          status:
            nullable: true
            properties:
              conditions:
                default: []
                description: "`Ready`: the planner follows the whole hint. A cycle or an unknown claim makes it false."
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
              done:
                default: ""
                description: Steps that are done, out of all, such as `2/3`.
                type: string
              observedGeneration:
                default: 0
                description: The generation of the spec that this status describes.
                format: int64
                type: integer
              running:
                default: ""
                description: The names of the steps that are running.
                type: string
              steps:
                default: []
                description: Each step's state, which outlives its pods.
                items:
                  properties:
                    finished:
                      description: >-
                        When its last pod ended. It is pending again once a step that writes its input
                        starts after this.
                      format: date-time
                      nullable: true
                      type: string
                    input:
                      description: How far its input is on its way to the nodes of its `nodeSelector`.
                      nullable: true
                      properties:
                        message:
                          description: What holds it up, if anything does.
                          nullable: true
                          type: string
                        nodes:
                          description: How many nodes the selector matches.
                          format: uint32
                          minimum: 0.0
                          type: integer
                        nodesDone:
                          description: How many of them have all of the input that there is so far.
                          format: uint32
                          minimum: 0.0
                          type: integer
                        percent:
                          description: Of the bytes, over all the nodes.
                          format: uint8
                          maximum: 255.0
                          minimum: 0.0
                          type: integer
                      required:
                      - nodes
                      - nodesDone
                      - percent
                      type: object
                    name:
                      description: As in the spec.
                      type: string
                    started:
                      description: When its newest pod was created.
                      format: date-time
                      nullable: true
                      type: string
                    state:
                      description: "`Pending`, `Running`, `Done` or `Failed`."
                      type: string
                  required:
                  - name
                  - state
                  type: object
                type: array
            type: object
        required:
        - spec
        title: LineageHint
        type: object
    served: true
    storage: true
    subresources:
      status: {}
