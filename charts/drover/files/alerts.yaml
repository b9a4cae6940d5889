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
      - alert: DroverEtcdMemberDown
        expr: max by (member) (drover_etcd_member_up) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The etcd member {{ $labels.member }} does not serve."
          description: >-
            If one more fails, calls on every volume stop. Bring back or uncordon its node, or add a node: the operator
            moves a bundled member that stays down to one that has none.
      - alert: DroverVolumeDegraded
        expr: max by (namespace, claim, volume) (drover_volume_health) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.claim }} has fewer copies than its policy asks for."
          description: >-
            Repair has not restored the copies. `kubectl describe storagepolicy` gives the cause, and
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
      - alert: DroverPoolFull
        expr: max(drover_hazards{kind="PoolFull"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A Drover pool is full, or nearly.
          description: >-
            Writers are slowed while dead bytes and the trash are freed, and then get ENOSPC. `kubectl drover status`
            names the pool. Add a device or a node to it, or delete data and snapshots.
      - alert: DroverBackupMissing
        expr: max(drover_hazards{kind="BackupMissing"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No recent backup of Drover's catalog is on the devices.
          description: >-
            If etcd were lost now, so would be files. The leading operator's log says why backups fail. Take one now
            with `kubectl drover catalog backup`.
      - alert: DroverSharedDevice
        expr: max(drover_hazards{kind="SharedDevice"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Several nodes, or two paths of one node, see one device.
          description: >-
            Only one of them uses it, so the pool has fewer devices than it seems to. `kubectl drover status` names it.
            Give each node a disk of its own, or take the path out of the pool.
      - alert: DroverForeignDevice
        expr: max(drover_hazards{kind="ForeignDevice"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A directory of a pool holds another cluster's data.
          description: >-
            It is left untouched, and takes no data. `kubectl drover status` names it. Take it out of the pool, restore
            that cluster's catalog, or empty it to give its data up.
      - alert: DroverMissingDevice
        expr: max(drover_hazards{kind="MissingDevice"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A device of a pool is not there.
          description: >-
            `kubectl drover status` names it. Correct its path, mount its disk, or make its directory. `kubectl drover
            fsck` names the files that wait for it.
      - alert: DroverDuplicateNode
        expr: max(drover_hazards{kind="DuplicateNode"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Two machines report under one node's name.
          description: >-
            The second is refused, and mounts nothing. `kubectl drover status` gives its address. Stop it, or rename it.
      - alert: DroverTooFewNodes
        expr: max(drover_hazards{kind="TooFewNodes"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A pool has lost nodes, and has fewer than a policy's `syncReplicas`.
          description: >-
            Writes wait, and then fail. Undo the edit to the selector, the labels, the tiers or the pool, add nodes, or
            lower `syncReplicas`.
      - alert: DroverAgentAway
        expr: max(drover_hazards{kind="AgentAway"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A node's agent is away with unsent changes or locks.
          description: >-
            Other nodes wait for them, and give them up at the agent's deadline. `kubectl drover status` names the node.
            Get its agent's pod running again: look for a slow image pull or a crash loop.
      - alert: DroverWritesSetAside
        expr: max(drover_hazards{kind="WritesSetAside"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A node came back with changes that conflict with later ones.
          description: >-
            `kubectl drover status` names the directory in `lost+found` that has them. Read its `report.txt`, take what
            you need, and remove the directory.
      - alert: DroverSnapshotOverdue
        expr: max(drover_hazards{kind="SnapshotOverdue"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A scheduled snapshot cannot be taken.
          description: >-
            `kubectl drover status` names the volume and the cause. Bring back the node that holds unsent writes, or
            keep fewer snapshots.
      - alert: DroverTooManyMounts
        expr: max(drover_hazards{kind="TooManyMounts"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Nodes have as many mounts as one Drover serves.
          description: >-
            New pods cannot mount their volumes. Stop pods that hold volumes which they do not need.
