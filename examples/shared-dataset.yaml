# One Job writes a dataset, and readers on every node share it, read-only.
#
#   kubectl apply -f examples/shared-dataset.yaml
#   kubectl logs --selector job-name=read-dataset
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: dataset}
spec:
  storageClassName: drover
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 1Gi}}
---
apiVersion: batch/v1
kind: Job
metadata: {name: write-dataset}
spec:
  template:
    spec:
      restartPolicy: OnFailure
      containers:
        - name: write
          image: busybox
          imagePullPolicy: IfNotPresent
          workingDir: /data
          command: [sh, -ec]
          args:
            - |
              for shard in $(seq 16); do head -c 1048576 /dev/urandom > shard-$shard; done
              # The rename is atomic, so a reader sees the whole list or none.
              sha256sum shard-* > sums.draft && mv sums.draft sums
          volumeMounts: [{name: data, mountPath: /data}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: dataset}}]
---
apiVersion: batch/v1
kind: Job
metadata: {name: read-dataset}
spec:
  completions: 3
  parallelism: 3
  template:
    metadata:
      labels: {app: read-dataset}
    spec:
      restartPolicy: Never
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {matchLabels: {app: read-dataset}}
      containers:
        - name: read
          image: busybox
          imagePullPolicy: IfNotPresent
          workingDir: /data
          command: [sh, -ec, "until [ -e sums ]; do sleep 1; done; sha256sum -c sums"]
          volumeMounts: [{name: data, mountPath: /data, readOnly: true}]
      volumes: [{name: data, persistentVolumeClaim: {claimName: dataset}}]
