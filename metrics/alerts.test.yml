# Run with `promtool test rules alerts.test.yml`. In each case only member `a` has a problem, which does not fire at once.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: NoLeader
    interval: 1m
    input_series:
      - {series: 'epiraft_has_leader{job="epiraft", instance="a"}', values: 1 0 1 0x20}
      - {series: 'epiraft_has_leader{job="epiraft", instance="b"}', values: 1x20}
    alert_rule_test:
      - {alertname: EpiraftNoLeader, eval_time: 1m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftNoLeader", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: MemberDown
    interval: 1m
    input_series:
      - {series: 'up{job="epiraft", instance="a"}', values: 0x20}
      - {series: 'up{job="epiraft", instance="b"}', values: 1x20}
      - {series: 'up{job="other", instance="c"}', values: 0x20}
    alert_rule_test:
      - {alertname: EpiraftMemberDown, eval_time: 1m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftMemberDown", alertstate="firing"})
        eval_time: 5m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: FrequentElections
    interval: 1m
    input_series:
      - {series: 'epiraft_leader_changes_total{job="epiraft", instance="a"}', values: 1+1x20}
      - {series: 'epiraft_leader_changes_total{job="epiraft", instance="b"}', values: 1x5 2x15}
    alert_rule_test:
      - {alertname: EpiraftFrequentElections, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftFrequentElections", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: SlowCommit
    interval: 1m
    input_series:
      - {series: 'epiraft_commit_latency_seconds_bucket{job="epiraft", instance="a", le="0.05"}', values: 0+90x20}
      - {series: 'epiraft_commit_latency_seconds_bucket{job="epiraft", instance="a", le="2"}', values: 0+100x20}
      - {series: 'epiraft_commit_latency_seconds_bucket{job="epiraft", instance="a", le="+Inf"}', values: 0+100x20}
      - {series: 'epiraft_commit_latency_seconds_bucket{job="epiraft", instance="b", le="0.05"}', values: 0+100x20}
      - {series: 'epiraft_commit_latency_seconds_bucket{job="epiraft", instance="b", le="2"}', values: 0+100x20}
      - {series: 'epiraft_commit_latency_seconds_bucket{job="epiraft", instance="b", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - {alertname: EpiraftSlowCommit, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftSlowCommit", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: SlowSync
    interval: 1m
    input_series:
      - {series: 'epiraft_sync_latency_seconds_bucket{job="epiraft", instance="a", le="0.05"}', values: 0+90x20}
      - {series: 'epiraft_sync_latency_seconds_bucket{job="epiraft", instance="a", le="2"}', values: 0+100x20}
      - {series: 'epiraft_sync_latency_seconds_bucket{job="epiraft", instance="a", le="+Inf"}', values: 0+100x20}
      - {series: 'epiraft_sync_latency_seconds_bucket{job="epiraft", instance="b", le="0.05"}', values: 0+100x20}
      - {series: 'epiraft_sync_latency_seconds_bucket{job="epiraft", instance="b", le="2"}', values: 0+100x20}
      - {series: 'epiraft_sync_latency_seconds_bucket{job="epiraft", instance="b", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - {alertname: EpiraftSlowSync, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftSlowSync", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: HighCpu
    interval: 1m
    input_series:
      - {series: 'process_cpu_seconds_total{job="epiraft", instance="a"}', values: 0+55x20}
      - {series: 'process_cpu_seconds_total{job="epiraft", instance="b"}', values: 0+30x20}
      - {series: 'process_cpu_seconds_total{job="epiraft", instance="other"}', values: 0+60x20}
      - {series: 'epiraft_members{job="epiraft", instance="a"}', values: 2x20}
      - {series: 'epiraft_members{job="epiraft", instance="b"}', values: 2x20}
    alert_rule_test:
      - {alertname: EpiraftHighCpu, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftHighCpu", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: MemberLagging
    interval: 1m
    input_series:
      - {series: 'epiraft_applied_index{job="epiraft", instance="a"}', values: 0+500x20}
      - {series: 'epiraft_applied_index{job="epiraft", instance="b"}', values: 0+1000x20}
      - {series: 'epiraft_applied_index{job="epiraft", instance="c"}', values: 0 500+1000x20}
    alert_rule_test:
      - {alertname: EpiraftMemberLagging, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftMemberLagging", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: PartialPartition
    interval: 1m
    input_series:
      - {series: 'epiraft_unreachable_peers{job="epiraft", instance="a"}', values: 2x20}
      - {series: 'epiraft_unreachable_peers{job="epiraft", instance="b"}', values: 1x20}
      - {series: 'epiraft_members{job="epiraft", instance="a"}', values: 3x20}
      - {series: 'epiraft_members{job="epiraft", instance="b"}', values: 3x20}
    alert_rule_test:
      - {alertname: EpiraftPartialPartition, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftPartialPartition", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: QuotaNear
    interval: 1m
    input_series:
      - {series: 'epiraft_store_size_bytes{job="epiraft", instance="a"}', values: 85x20}
      - {series: 'epiraft_store_size_bytes{job="epiraft", instance="b"}', values: 75x20}
      - {series: 'epiraft_quota_bytes{job="epiraft", instance="a"}', values: 100x20}
      - {series: 'epiraft_quota_bytes{job="epiraft", instance="b"}', values: 100x20}
    alert_rule_test:
      - {alertname: EpiraftQuotaNear, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftQuotaNear", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: QuotaReached
    interval: 1m
    input_series:
      - {series: 'epiraft_store_size_bytes{job="epiraft", instance="a"}', values: 90+2x20}
      - {series: 'epiraft_store_size_bytes{job="epiraft", instance="b"}', values: 99x20}
      - {series: 'epiraft_quota_bytes{job="epiraft", instance="a"}', values: 100x20}
      - {series: 'epiraft_quota_bytes{job="epiraft", instance="b"}', values: 100x20}
    alert_rule_test:
      - {alertname: EpiraftQuotaReached, eval_time: 4m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftQuotaReached", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: IndexNearLimit
    interval: 1m
    input_series:
      - {series: 'epiraft_memory_bytes{job="epiraft", instance="a", part="index"}', values: 95x20}
      - {series: 'epiraft_memory_bytes{job="epiraft", instance="b", part="index"}', values: 85x20}
      - {series: 'epiraft_memory_bytes{job="epiraft", instance="b", part="log"}', values: 95x20}
      - {series: 'epiraft_memory_bytes{job="epiraft", instance="c", part="index"}', values: 95x20}
      - {series: 'epiraft_index_limit_bytes{job="epiraft", instance="a"}', values: 100x20}
      - {series: 'epiraft_index_limit_bytes{job="epiraft", instance="b"}', values: 100x20}
      - {series: 'epiraft_index_limit_bytes{job="epiraft", instance="c"}', values: 0x20}
    alert_rule_test:
      - {alertname: EpiraftIndexNearLimit, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftIndexNearLimit", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: NoRoom
    interval: 1m
    input_series:
      - {series: 'epiraft_no_space{job="epiraft", instance="a", cause="memory"}', values: 0x4 1x15}
      - {series: 'epiraft_no_space{job="epiraft", instance="b", cause="disk"}', values: 0x20}
      - {series: 'epiraft_no_space{job="epiraft", instance="b", cause="quota"}', values: 1x20}
    alert_rule_test:
      - {alertname: EpiraftNoRoom, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftNoRoom", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: UnreadableValues
    interval: 1m
    input_series:
      - {series: 'epiraft_unreadable_values{job="epiraft", instance="a"}', values: 3x20}
      - {series: 'epiraft_unreadable_values{job="epiraft", instance="b"}', values: 0x8 3x1 0x10}
    alert_rule_test:
      - {alertname: EpiraftUnreadableValues, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftUnreadableValues", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: CertificateExpiring
    interval: 1m
    input_series:
      - {series: 'epiraft_certificate_expiry_timestamp_seconds{job="epiraft", instance="a", certificate="member"}', values: 2592300x20}
      - {series: 'epiraft_certificate_expiry_timestamp_seconds{job="epiraft", instance="a", certificate="ca"}', values: 9000000x20}
    alert_rule_test:
      - {alertname: EpiraftCertificateExpiring, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftCertificateExpiring", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: DiskFull
    interval: 1m
    input_series:
      - {series: 'epiraft_disk_full{job="epiraft", instance="a"}', values: 0x4 1x15}
      - {series: 'epiraft_disk_full{job="epiraft", instance="b"}', values: 0x20}
    alert_rule_test:
      - {alertname: EpiraftDiskFull, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftDiskFull", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: MemberWithoutVote
    interval: 1m
    input_series:
      - {series: 'epiraft_has_vote{job="epiraft", instance="a"}', values: 0x20}
      - {series: 'epiraft_has_vote{job="epiraft", instance="b"}', values: 1x20}
      - {series: 'epiraft_has_vote{job="epiraft", instance="c"}', values: 0x20}
      - {series: 'epiraft_is_learner{job="epiraft", instance="c"}', values: 1x20}
      - {series: 'epiraft_is_learner{job="epiraft", instance="a"}', values: 0x20}
      - {series: 'epiraft_is_learner{job="epiraft", instance="b"}', values: 0x20}
    alert_rule_test:
      - {alertname: EpiraftMemberWithoutVote, eval_time: 5m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftMemberWithoutVote", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: StateDisagreement
    interval: 1m
    input_series:
      - {series: 'epiraft_state_disagreements_total{job="epiraft", instance="a"}', values: 0x4 1x15}
      - {series: 'epiraft_state_disagreements_total{job="epiraft", instance="b"}', values: 0x20}
    alert_rule_test:
      - {alertname: EpiraftStateDisagreement, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftStateDisagreement", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: TwoHistories that meet
    interval: 1m
    input_series:
      - {series: 'epiraft_peer_refusals_total{job="epiraft", instance="a", reason="history"}', values: 0x4 1+1x15}
      - {series: 'epiraft_peer_refusals_total{job="epiraft", instance="b", reason="twin"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: EpiraftTwoHistories, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftTwoHistories", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: TwoHistories that are only scraped
    interval: 1m
    input_series:
      - {series: 'epiraft_history_info{job="epiraft", instance="a", history="1"}', values: 1x20}
      - {series: 'epiraft_history_info{job="epiraft", instance="b", history="1"}', values: 1x20}
      - {series: 'epiraft_history_info{job="epiraft", instance="c", history="2"}', values: _x5 1x15}
    alert_rule_test:
      - {alertname: EpiraftTwoHistories, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftTwoHistories", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{}', value: 1}]
  - name: Twin
    interval: 1m
    input_series:
      - {series: 'epiraft_peer_refusals_total{job="epiraft", instance="a", reason="twin"}', values: 0x4 1x15}
      - {series: 'epiraft_peer_refusals_total{job="epiraft", instance="b", reason="history"}', values: 0+1x20}
    alert_rule_test:
      - {alertname: EpiraftTwin, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftTwin", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: MemberForgot
    interval: 1m
    input_series:
      - {series: 'epiraft_lapses_total{job="epiraft", instance="a"}', values: 0x4 1x15}
      - {series: 'epiraft_lapses_total{job="epiraft", instance="b"}', values: 0x20}
    alert_rule_test:
      - {alertname: EpiraftMemberForgot, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftMemberForgot", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: DiskStalled
    interval: 1m
    input_series:
      - {series: 'epiraft_disk_stalled{job="epiraft", instance="a"}', values: 0x4 1x15}
      - {series: 'epiraft_disk_stalled{job="epiraft", instance="b"}', values: 1x20}
      - {series: 'epiraft_disk_full{job="epiraft", instance="b"}', values: 1x20}
    alert_rule_test:
      - {alertname: EpiraftDiskStalled, eval_time: 2m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftDiskStalled", alertstate="firing"})
        eval_time: 10m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
  - name: ClocksDiffer
    interval: 1m
    input_series:
      - {series: 'epiraft_peer_clock_offset_seconds{job="epiraft", instance="a", peer="c"}', values: 0x4 -360x15}
      - {series: 'epiraft_peer_clock_offset_seconds{job="epiraft", instance="b", peer="c"}', values: 0.5x20}
    alert_rule_test:
      - {alertname: EpiraftClocksDiffer, eval_time: 7m, exp_alerts: []}
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertname="EpiraftClocksDiffer", alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: '{instance="a"}', value: 1}]
