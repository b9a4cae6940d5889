# For `promtool test rules`: each alert is quiet just before its cause has lasted, and fires, once, just after.
rule_files: [../../charts/drover/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'drover_volume_health{namespace="a",claim="lost",volume="v"}', values: 0x5 2x10}
      - {series: 'drover_volume_health{namespace="a",claim="thin",volume="w"}', values: 1x15}
    alert_rule_test: [{alertname: DroverDataUnavailable, eval_time: 7m}]
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DroverDataUnavailable",alertstate="firing"})
        eval_time: 9m
        exp_samples: [{labels: '{claim="lost",namespace="a",severity="critical",volume="v"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'drover_etcd_member_up{member="a"}', values: 1x20}
      - {series: 'drover_etcd_member_up{member="b"}', values: 1x4 0x15}
    alert_rule_test: [{alertname: DroverEtcdMemberDown, eval_time: 14m}]
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DroverEtcdMemberDown",alertstate="firing"})
        eval_time: 16m
        exp_samples: [{labels: '{member="b",severity="warning"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'drover_operator_serving{pod="a"}', values: 1x5 0x10}
      - {series: 'drover_operator_serving{pod="b"}', values: 0x15}
    alert_rule_test: [{alertname: DroverOperatorAbsent, eval_time: 5m}]
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DroverOperatorAbsent",alertstate="firing"})
        eval_time: 8m
        exp_samples: [{labels: '{severity="critical"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'drover_volume_health{namespace="a",claim="thin",volume="v"}', values: 1x40}
      - {series: 'drover_volume_health{namespace="a",claim="mended",volume="w"}', values: 1x20 0x20}
    alert_rule_test: [{alertname: DroverVolumeDegraded, eval_time: 29m}]
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DroverVolumeDegraded",alertstate="firing"})
        eval_time: 31m
        exp_samples: [{labels: '{claim="thin",namespace="a",severity="warning",volume="v"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'drover_volume_lag_seconds{namespace="a",claim="busy",volume="v"}', values: 0+60x40}
    alert_rule_test: [{alertname: DroverReplicationLagging, eval_time: 20m}]
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DroverReplicationLagging",alertstate="firing"})
        eval_time: 27m
        exp_samples: [{labels: '{claim="busy",namespace="a",severity="warning",volume="v"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'drover_node_up{node="gone"}', values: 1 0x20}
      - {series: 'drover_node_up{node="rebooted"}', values: 1 0 0 1x20}
    alert_rule_test: [{alertname: DroverNodeDown, eval_time: 4m}]
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DroverNodeDown",alertstate="firing"})
        eval_time: 7m
        exp_samples: [{labels: '{node="gone",severity="warning"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'drover_pool_failed_devices{node="n",pool="p",tier="SSD"}', values: 0x5 1x10}
    alert_rule_test: [{alertname: DroverDeviceFailed, eval_time: 9m}]
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DroverDeviceFailed",alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: '{node="n",pool="p",severity="warning"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'drover_pool_free_bytes{node="n",pool="p"}', values: 20-1x20 0x10}
      - {series: 'drover_pool_capacity_bytes{node="n",pool="p"}', values: 100x30}
    alert_rule_test: [{alertname: DroverPoolNearlyFull, eval_time: 15m}]
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DroverPoolNearlyFull",alertstate="firing"})
        eval_time: 25m
        exp_samples: [{labels: '{pool="p",severity="warning"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'drover_damaged_copies_total{node="n"}', values: 3x10 4x10}
    alert_rule_test: [{alertname: DroverChecksumFailures, eval_time: 10m}]
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DroverChecksumFailures",alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: '{node="n",severity="warning"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'drover_catalog_backup_timestamp_seconds', values: 60x1700}
    alert_rule_test: [{alertname: DroverCatalogBackupOld, eval_time: 25h}]
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DroverCatalogBackupOld",alertstate="firing"})
        eval_time: 27h
        exp_samples: [{labels: '{severity="warning"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'drover_certificate_expiry_timestamp_seconds{secret="s"}', values: 1213200x200}
    alert_rule_test: [{alertname: DroverCertificateNotRenewed, eval_time: 90m}]
    promql_expr_test:
      - expr: sum without (alertname, alertstate) (ALERTS{alertname="DroverCertificateNotRenewed",alertstate="firing"})
        eval_time: 150m
        exp_samples: [{labels: '{secret="s",severity="warning"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: 'drover_hazards{kind="PoolFull"}', values: 0x4 1x20}
      - {series: 'drover_hazards{kind="BackupMissing"}', values: 0x4 1x20}
      - {series: 'drover_hazards{kind="SharedDevice"}', values: 0x4 1x20}
      - {series: 'drover_hazards{kind="ForeignDevice"}', values: 0x4 1x20}
      - {series: 'drover_hazards{kind="MissingDevice"}', values: 0x4 1x20}
      - {series: 'drover_hazards{kind="DuplicateNode"}', values: 0x4 1x20}
      - {series: 'drover_hazards{kind="TooFewNodes"}', values: 0x4 1x20}
      - {series: 'drover_hazards{kind="AgentAway"}', values: 0x4 1x20}
      - {series: 'drover_hazards{kind="WritesSetAside"}', values: 0x4 1x20}
      - {series: 'drover_hazards{kind="SnapshotOverdue"}', values: 0x4 1x20}
      - {series: 'drover_hazards{kind="TooManyMounts"}', values: 0x4 1x20}
    alert_rule_test:
      - {alertname: DroverPoolFull, eval_time: 9m}
      - {alertname: DroverBackupMissing, eval_time: 14m}
      - {alertname: DroverSharedDevice, eval_time: 9m}
      - {alertname: DroverForeignDevice, eval_time: 9m}
      - {alertname: DroverMissingDevice, eval_time: 9m}
      - {alertname: DroverDuplicateNode, eval_time: 9m}
      - {alertname: DroverTooFewNodes, eval_time: 5m}
      - {alertname: DroverAgentAway, eval_time: 6m}
      - {alertname: DroverWritesSetAside, eval_time: 5m}
      - {alertname: DroverSnapshotOverdue, eval_time: 14m}
      - {alertname: DroverTooManyMounts, eval_time: 9m}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing",alertname!="DroverOperatorAbsent"})
        eval_time: 16m
        exp_samples:
          - {labels: '{alertname="DroverPoolFull"}', value: 1}
          - {labels: '{alertname="DroverBackupMissing"}', value: 1}
          - {labels: '{alertname="DroverSharedDevice"}', value: 1}
          - {labels: '{alertname="DroverForeignDevice"}', value: 1}
          - {labels: '{alertname="DroverMissingDevice"}', value: 1}
          - {labels: '{alertname="DroverDuplicateNode"}', value: 1}
          - {labels: '{alertname="DroverTooFewNodes"}', value: 1}
          - {labels: '{alertname="DroverAgentAway"}', value: 1}
          - {labels: '{alertname="DroverWritesSetAside"}', value: 1}
          - {labels: '{alertname="DroverSnapshotOverdue"}', value: 1}
          - {labels: '{alertname="DroverTooManyMounts"}', value: 1}
