# Alerts for epiraft. Give each cluster a job of its own, with a name that begins with `epiraft`.
groups:
  - name: epiraft
    rules:
      - alert: EpiraftNoLeader
        expr: epiraft_has_leader == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no leader, so it cannot serve writes."
      - alert: EpiraftMemberDown
        expr: up{job=~"epiraft.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."
      - alert: EpiraftFrequentElections
        expr: increase(epiraft_leader_changes_total[15m]) > 4
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has seen more than four new leaders in 15 minutes."
      - alert: EpiraftSlowCommit
        expr: histogram_quantile(0.99, rate(epiraft_commit_latency_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The 99th percentile of commit latency on {{ $labels.instance }} is over 500 ms."
      - alert: EpiraftSlowSync
        expr: histogram_quantile(0.99, rate(epiraft_sync_latency_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The 99th percentile of log sync latency on {{ $labels.instance }} is over 100 ms. Check its disk."
      - alert: EpiraftHighCpu
        expr: rate(process_cpu_seconds_total[5m]) > 0.8 and on (job, instance) epiraft_members
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} uses over 80% of a core. Consensus runs on one thread, so it may be near its limit."
      # Compares with the cluster's highest applied index of a minute ago, because members are scraped at different moments.
      - alert: EpiraftMemberLagging
        expr: epiraft_applied_index < on (job) group_left max by (job) (epiraft_applied_index offset 1m)
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is more than a minute behind the cluster."
      # A member that is down explains one missing link, so this fires only if more links are missing than members are down.
      - alert: EpiraftPartialPartition
        expr: epiraft_unreachable_peers > on (job, instance) epiraft_members - on (job) group_left count by (job) (epiraft_members)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no direct link to a member that is running. See `epiraft status`."
      - alert: EpiraftQuotaNear
        expr: epiraft_store_size_bytes / epiraft_quota_bytes > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The store of {{ $labels.instance }} is over 80% of its quota."
      - alert: EpiraftQuotaReached
        expr: epiraft_store_size_bytes >= epiraft_quota_bytes
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has reached its quota and refuses writes. Delete keys and compact, or raise the quota."
      # History may fill three quarters of the room that the current keys leave, so a lower threshold would fire in normal use.
      # The limit is 0 below feature level 6.
      - alert: EpiraftIndexNearLimit
        expr: epiraft_memory_bytes{part="index"} / ignoring (part) (epiraft_index_limit_bytes > 0) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The index of keys on {{ $labels.instance }} is over 90% of its limit. Delete keys and compact, or give the smallest voter more memory."
      # EpiraftQuotaReached covers the remaining cause.
      - alert: EpiraftNoRoom
        expr: epiraft_no_space{cause!="quota"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses puts, because the voters have too little {{ $labels.cause }} space. Its log names them."
      - alert: EpiraftUnreadableValues
        expr: epiraft_unreadable_values > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot read some stored values, and no peer has supplied them. Check its disk and its links."
      - alert: EpiraftCertificateExpiring
        expr: epiraft_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} expires within 30 days."
      - alert: EpiraftDiskFull
        expr: epiraft_disk_full == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has a full disk, and cannot acknowledge writes. Free some space on that disk."
      - alert: EpiraftMemberWithoutVote
        expr: epiraft_has_vote == 0 unless on (job, instance) epiraft_is_learner == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not a learner but cannot vote, so the cluster tolerates fewer failures. See `epiraft status`."
      - alert: EpiraftStateDisagreement
        expr: increase(epiraft_state_disagreements_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} found a peer whose state differs from its own. Its log names the peer."
      - alert: EpiraftTwoHistories
        expr: increase(epiraft_peer_refusals_total{reason="history"}[5m]) > 0 or count by (job) (count by (job, history) (epiraft_history_info)) > 1
        labels: {severity: critical}
        annotations:
          summary: "The cluster of job {{ $labels.job }} has split into two separately founded incarnations, and clients may be writing to both. See docs/operate/recovery.md."
      - alert: EpiraftTwin
        expr: increase(epiraft_peer_refusals_total{reason="twin"}[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} found two processes that run as the same member. Its log names both addresses."
      - alert: EpiraftMemberForgot
        expr: increase(epiraft_lapses_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} found a member that had lost writes which it acknowledged. Its log names the member."
      - alert: EpiraftDiskStalled
        expr: epiraft_disk_stalled == 1 unless on (job, instance) epiraft_disk_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot acknowledge writes, because a write to its disk is hanging. Check that disk."
      - alert: EpiraftClocksDiffer
        expr: abs(epiraft_peer_clock_offset_seconds) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clocks of {{ $labels.instance }} and {{ $labels.peer }} differ by over a second. Check their time service."
