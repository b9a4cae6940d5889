# Three Jobs in a row. Each is sent to the node that holds its input, which is kept on SSD until its last reader is
# done, and then moved to HDD. The Jobs start suspended, for you or a workflow engine to run in order:
#
#   kubectl apply -f examples/pipeline.yaml
#   for step in generate sort validate; do
#     kubectl patch job $step --patch '{"spec": {"suspend": false}}'
#     kubectl wait --for condition=Complete job/$step --timeout 5m
#     kubectl drover where default/pipeline /raw/records
#   done
apiVersion: storage.drover.dev/v1alpha1
kind: StoragePool
metadata: {name: tiered}
spec:
  # So that this runs anywhere, two directories play the two disks. Name your own, and leave `tier` to be detected.
  devices:
    - {path: /var/lib/drover/tiered-ssd, tier: SSD, capacity: 2Gi}
    - {path: /var/lib/drover/tiered-hdd, tier: HDD, capacity: 16Gi}
---
apiVersion: storage.drover.dev/v1alpha1
kind: ReplicationBudget
metadata: {name: scratch}
# Raise the capacity, and what is read most gets more copies.
spec: {capacity: 0, window: 10m, period: 5s}
---
apiVersion: storage.drover.dev/v1alpha1
kind: StoragePolicy
metadata: {name: scratch}
# One copy: for data that the pipeline can make again.
spec: {pool: tiered, replicas: 1, syncReplicas: 1, budget: scratch}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: pipeline
  annotations: {drover.dev/policy: scratch}
spec:
  storageClassName: drover
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 1Gi}}
---
apiVersion: storage.drover.dev/v1alpha1
kind: LineageHint
metadata: {name: pipeline}
spec:
  steps:
    - name: generate
      podSelector: {matchLabels: {step: generate}}
      writes: [{claim: pipeline, path: /raw}]
    - name: sort
      podSelector: {matchLabels: {step: sort}}
      reads: [{claim: pipeline, path: /raw}]
      writes: [{claim: pipeline, path: /sorted}]
    - name: validate
      podSelector: {matchLabels: {step: validate}}
      reads: [{claim: pipeline, path: /sorted}]
---
apiVersion: batch/v1
kind: Job
metadata: {name: generate}
spec:
  suspend: true
  template:
    metadata:
      labels: {step: generate}
    spec:
      restartPolicy: Never
      containers:
        - name: generate
          image: busybox
          imagePullPolicy: IfNotPresent
          command: [sh, -ec, "mkdir -p /data/raw; head -c 12000000 /dev/urandom | base64 > /data/raw/records"]
          volumeMounts: [{name: data, mountPath: /data}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: pipeline}}]
---
apiVersion: batch/v1
kind: Job
metadata: {name: sort}
spec:
  suspend: true
  template:
    metadata:
      labels: {step: sort}
    spec:
      restartPolicy: Never
      containers:
        - name: sort
          image: busybox
          imagePullPolicy: IfNotPresent
          command: [sh, -ec, "mkdir -p /data/sorted; sort /data/raw/records > /data/sorted/records"]
          volumeMounts: [{name: data, mountPath: /data}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: pipeline}}]
---
apiVersion: batch/v1
kind: Job
metadata: {name: validate}
spec:
  suspend: true
  template:
    metadata:
      labels: {step: validate}
    spec:
      restartPolicy: Never
      containers:
        - name: validate
          image: busybox
          imagePullPolicy: IfNotPresent
          command: [sh, -ec, "sort -c /data/sorted/records; wc -l /data/sorted/records"]
          volumeMounts: [{name: data, mountPath: /data}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: pipeline}}]
