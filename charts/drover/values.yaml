# Each `# --` comment describes the value below it, here and in docs/install.md.

# -- One operator and one etcd member, for a cluster of fewer than three nodes. Choose it at install.
singleNode: false
# -- The kubelet's directory on the nodes, such as /var/snap/microk8s/common/var/lib/kubelet or /var/lib/k0s/kubelet.
kubeletDir: /var/lib/kubelet
# -- Where each node keeps its agent's journal, the keeper's socket and any etcd member. Choose it at install.
stateDir: /var/lib/drover
# -- What is logged, as a `tracing` filter.
logLevel: info

image:
  # -- Where you pushed the image built from the Dockerfile.
  repository: drover
  # -- The chart's version when empty.
  tag: ""
  # -- Takes the place of the tag, such as sha256:1a2b...
  digest: ""
  # -- For every image of the chart.
  pullPolicy: IfNotPresent
  # -- Names of Secrets to pull with.
  pullSecrets: []

# -- StoragePools by name, each a spec. `null` leaves one out. Edits made with kubectl last until the same field changes here.
pools:
  default:
    devices:
      - path: /var/lib/drover/data
# -- StoragePolicies by name, in the same way.
policies:
  default: {}
  fast: {syncReplicas: 1}
  safe: {syncReplicas: 3}
# -- ReplicationBudgets by name, in the same way.
budgets:
  default: {}
# -- StorageClasses by name. Each has `policy`, and may have `isDefault`, `reclaimPolicy`, `volumeBindingMode` and `mountOptions`.
storageClasses:
  drover: {policy: default}
  drover-fast: {policy: fast}
  drover-safe: {policy: safe}

# -- Offers VolumeSnapshots: `true`, `false`, or `auto` for when the cluster has their CRDs.
snapshots: auto
# -- How long certificates last. They are renewed, with no restart, when a third of that is left.
certificateLifetime: 8760h
# -- Gives pods that declare their input a preference for the nodes that hold it.
placementWebhook: true
# -- Makes drains, by `kubectl` or by an autoscaler, wait until the node's data and etcd can do without it.
drainGuard: true
# -- Lets the operator label the namespace for privileged pods, if it has no Pod Security level and the cluster's default refuses them.
labelNamespace: true

# The agent and the CSI node, which always run together.
nodes:
  # -- The nodes that can mount volumes or hold data. A volume's pods keep to the nodes that this chose when it was made.
  nodeSelector: {kubernetes.io/os: linux}
  # -- Nodes mount volumes whatever their taints. Add those of the nodes that are to hold data too; GPU taints need no entry.
  tolerations: []
  # -- Of the agent and the CSI node.
  priorityClassName: system-node-critical

# The operator, etcd and the CSI controller.
controlPlane:
  # -- The nodes for the operator, etcd and the CSI controller.
  nodeSelector: {kubernetes.io/os: linux}
  # -- Of those three.
  tolerations: []
  # -- Of those three.
  priorityClassName: system-cluster-critical

operator:
  # -- One leads, and the rest stand by on other nodes.
  replicas: 2
  # -- For the webhooks. A private GKE cluster lets the API server reach only this one and 443.
  webhookPort: 10250
  # -- More flags for `drover operator`.
  extraArgs: []
  # -- Of the operator. It keeps the catalog in memory.
  resources:
    requests: {cpu: 100m, memory: 256Mi}

agent:
  # -- For block data, on each node's own address.
  port: 7410
  # -- For metrics and probes, on each node's own address.
  metricsPort: 7411
  # -- The host's directories that the agent may write, with every device under one of them. With `auto`, see "Rights".
  hostPaths: auto
  # -- Seconds for which calls on a mount, and other nodes, wait for an absent agent. Allow for a pull of its image.
  deadline: 300
  # -- More flags for `drover agent`.
  extraArgs: []
  # -- Of the agent.
  resources:
    requests: {cpu: 100m, memory: 256Mi}

csi:
  # -- Of the CSI node, the CSI controller, and each sidecar.
  resources:
    requests: {cpu: 10m, memory: 32Mi}
  # -- The provisioner sidecar.
  provisionerImage: registry.k8s.io/sig-storage/csi-provisioner:v6.4.1
  # -- The resizer sidecar.
  resizerImage: registry.k8s.io/sig-storage/csi-resizer:v2.3.1
  # -- The snapshotter sidecar.
  snapshotterImage: registry.k8s.io/sig-storage/csi-snapshotter:v8.7.1

etcd:
  # -- Of the bundled members.
  image: gcr.io/etcd-development/etcd:v3.7.4
  # -- A StorageClass, not Drover's, for the members. When empty, each uses `stateDir` on the node it first runs on.
  storageClassName: ""
  # -- Of each member.
  resources:
    requests: {cpu: 100m, memory: 256Mi}
  external:
    # -- https URLs of your own etcd, in place of the bundled one.
    endpoints: []
    # -- A Secret with its ca.crt, and a client's tls.crt and tls.key.
    tlsSecret: ""
    # -- Drover's keys start with this.
    prefix: /drover/

networkPolicy:
  # -- Closes etcd to all but the operator, and Drover's other pods to all but their own ports.
  enabled: false
  # -- Who may reach the operator besides Drover's pods. Must cover the nodes and the API server. Anyone when empty.
  operatorFrom: []
  # -- Who may scrape metrics. Anyone when empty.
  metricsFrom: []

monitoring:
  # -- Puts the dashboard in a ConfigMap, for Grafana's sidecar.
  dashboard: true
  # -- The labels by which that sidecar finds it.
  dashboardLabels: {grafana_dashboard: "1"}
  # -- A PodMonitor for the Prometheus Operator.
  podMonitor: false
  # -- The alert rules, as a PrometheusRule.
  prometheusRule: false
  # -- Labels for both, if your Prometheus selects by them.
  labels: {}
