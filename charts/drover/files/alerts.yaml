# Prometheus rules. They expect the labels that the chart's PodMonitor gives: `node`, and a claim's own `namespace`.
groups:
  - name: drover
    rules:
      - alert: DroverDataUnavailable
        expr: max by (namespace, claim, volume) (drover_volume_health) == 2
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Some data of {{ $labels.namespace }}/{{ $labels.claim }} has no copy on a node that is up."
          description: >-
            Reads of that data fail. Run `kubectl drover status` to see which nodes and devices are out, and bring one
            back; nothing is deleted meanwhile. If they are gone for good, `kubectl drover fsck` names the files to
            restore or delete.
      - alert: DroverOperatorAbsent
        expr: absent(drover_operator_serving == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No Drover operator is serving.
          description: >-
            Calls on every volume wait, and fail after two minutes. Read the logs of the operator's pods, which say
            what they wait for. The usual cause is that two etcd members are down: bring back the node of either.
      - alert: DroverVolumeDegraded
        expr: max by (namespace, claim, volume) (drover_volume_health) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.claim }} has fewer copies than its policy asks for."
          description: >-
            Repair has not mended this by itself. `kubectl describe storagepolicy` gives the cause, and
            `kubectl drover plan` what repair waits for. Bring back the node, add nodes or space to the pool, or lower
            `replicas` to what the pool can give.
      - alert: DroverReplicationLagging
        expr: max by (namespace, claim, volume) (drover_volume_lag_seconds) > 900
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Data of {{ $labels.namespace }}/{{ $labels.claim }} has waited over 15 minutes for a copy."
          description: >-
            Until it is copied, that data survives fewer failures than its policy promises. If the devices are busy,
            raise the policy's `flowWeight` or `syncReplicas`. If they are idle, `kubectl drover plan` says what the
            copies wait for.
      - alert: DroverNodeDown
        expr: max by (node) (drover_node_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The Drover agent on {{ $labels.node }} does not report."
          description: >-
            Its copies are being rebuilt elsewhere, if the pool has room. If the node is up, `kubectl drover doctor`
            finds the cause. If it will not come back, delete its Node object, and it leaves its pools.
      - alert: DroverDeviceFailed
        expr: sum by (node, pool) (drover_pool_failed_devices) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A device of the pool {{ $labels.pool }} on {{ $labels.node }} is out of use."
          description: >-
            `kubectl drover status` names the device and the cause. Mount the disk again, or mount an empty one at the
            same path, and the agent takes it into use.
      - alert: DroverPoolNearlyFull
        expr: sum by (pool) (drover_pool_free_bytes) / sum by (pool) (drover_pool_capacity_bytes) < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Less than a tenth of the pool {{ $labels.pool }} is free."
          description: >-
            When it is full, writes get ENOSPC and lost copies cannot be rebuilt; reads and deletes still work. Add a
            device or a node to the pool, or delete data and snapshots. Writing resumes by itself.
      - alert: DroverChecksumFailures
        expr: sum by (node) (increase(drover_damaged_copies_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Copies on {{ $labels.node }} have failed their checksums."
          description: >-
            They are read from other nodes and replaced. Look at the node's kernel log and its disks' SMART data. If it
            happens again, take the device out of the pool, or empty the node with `kubectl drover node drain`.
      - alert: DroverCatalogBackupOld
        expr: time() - max(drover_catalog_backup_timestamp_seconds) > 86400
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: Drover's catalog has not been backed up for a day.
          description: >-
            If etcd were lost now, so would be all that changed since. The leading operator's log says why backups
            fail; they need agents with free space. Take one now with `kubectl drover catalog backup`.
      - alert: DroverCertificateNotRenewed
        expr: max by (secret) (drover_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The certificate in {{ $labels.secret }} expires within two weeks."
          description: >-
            Once it expires, new connections are refused. The operator should have renewed it long ago, and its log
            says why it could not write the Secret. With a `certificateLifetime` under 42 days, shorten this rule.
