# Prometheus alert rules for one bdso server, scraped as the job "bdso".
groups:
  - name: bdso
    rules:
      - alert: BdsoDown
        expr: up{job="bdso"} == 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "The server is not running; if its disk has failed, its log says so. The cluster has one fault fewer to spare."}
      - alert: BdsoNotReady
        expr: bdso_ready == 0
        for: 5m
        labels: {severity: page}
        annotations: {summary: "The server cannot take part in writes. /readyz says why."}
      - alert: BdsoKeyInUse
        expr: bdso_trouble{kind="key_in_use"} == 1
        labels: {severity: page}
        annotations: {summary: "Another server is running with the same key. Stop one of them."}
      - alert: BdsoDiskStalled
        expr: bdso_trouble{kind="disk_stalled"} == 1
        for: 1m
        labels: {severity: page}
        annotations: {summary: "The disk does not answer."}
      - alert: BdsoSettingsDiffer
        expr: bdso_trouble{kind="settings_differ"} == 1
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "The other servers' cluster.toml has another value for `ordered`."}
      - alert: BdsoBehind
        expr: bdso_trouble{kind=~"behind|recovering|ordering"} == 1
        for: 30m
        labels: {severity: ticket}
        annotations: {summary: "The server has had the trouble {{ $labels.kind }} for half an hour. `status` says more."}
      - alert: BdsoPeerUnreachable
        expr: bdso_peer_up == 0
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.peer }} cannot be reached. Tell its operator."}
      - alert: BdsoPeerBehind
        expr: min_over_time(bdso_peer_lag_batches[10m]) > 1000
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.peer }} is not catching up."}
      - alert: BdsoEquivocation
        expr: increase(bdso_equivocations_total[1h]) > 0
        labels: {severity: page}
        annotations: {summary: "{{ $labels.peer }} has signed two batches for one slot: it is lying, or has lost its disk."}
      - alert: BdsoPeerCaughtLying
        expr: bdso_peer_caught == 1
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.peer }} is proven to have lied, and counts among the f. `status` says more. Tell the other members."}
      - alert: BdsoOrderedLedgersDiffer
        expr: bdso_ordered_dissenters > 0 or bdso_ordered_rival_height > 0
        for: 1m
        labels: {severity: page}
        annotations: {summary: "A member lies about the ordered ledgers, or they have forked. The log says who."}
      - alert: BdsoDiskFillingUp
        expr: bdso_disk_full == 1 or predict_linear(bdso_disk_free_bytes[6h], 3 * 86400) < 0
        for: 5m
        labels: {severity: page}
        annotations: {summary: "The disk is full, or will be within three days. Nothing can be deleted, so add room."}
      - alert: BdsoOverloaded
        expr: rate(bdso_refusals_total{reason="overloaded"}[10m]) > 1
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "Clients are being told to slow down."}
      - alert: BdsoSlowWrites
        expr: histogram_quantile(0.99, rate(bdso_request_seconds_bucket[10m])) > 2
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "One write in a hundred takes over two seconds."}
