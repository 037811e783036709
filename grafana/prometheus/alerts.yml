groups:
  - name: tip
    rules:
      # Most of a region is never read, so those sources are judged by the waiting alone.
      - alert: TipIsDoingHarm
        expr: |
          sum without (source) (rate(tip_prefetch_wasted_bytes_total{source!~"region|scan"}[10m]))
            > sum without (source) (rate(tip_prefetch_used_bytes_total{source!~"region|scan"}[10m]))
          and sum without (source) (rate(tip_prefetch_wasted_bytes_total{source!~"region|scan"}[10m])) > 100e3
          or rate(tip_lost_seconds_total[10m]) > rate(tip_saved_seconds_total[10m]) + 0.05
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "tip is doing harm on {{ $labels.instance }}"
          description: "Most prefetches are wasted, or programs wait longer than without. `tip status` and `tip explain` name the source; switch it off, or run `tip pause`."

      - alert: TipProbesAreSilent
        expr: |
          sum without (device) (rate(tip_device_read_bytes_total[10m])) > 100e3
          and sum without (result) (rate(tip_read_bytes_total[10m])) + rate(tip_direct_read_bytes_total[10m]) == 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "tip's probes are silent on {{ $labels.instance }}"
          description: "The disks are being read, and tip sees none of it. Check its paths, and run `tip doctor`."

      - alert: TipIsDown
        expr: |
          up{job="tip"} == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "tip does not answer on {{ $labels.instance }}"
          description: "Programs run as on plain Linux. See `systemctl status tip`."

      - alert: TipIsLosingEvents
        expr: |
          rate(tip_lost_events_total[5m]) > 0
        for: 15m
        labels:
          severity: info
        annotations:
          summary: "tip is losing events on {{ $labels.instance }}"
          description: "It helps less than it could. Give it more processor time, or manage less."

      - alert: TipReloadFailed
        expr: |
          tip_reload_failed == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "tip's configuration is refused on {{ $labels.instance }}"
          description: "The old settings are in force, and a restart would fail. `tip reload` names the line."

      - alert: TipArrayIsDetached
        expr: |
          tip_array_attached == 0 and max_over_time(tip_array_attached[1d]) == 1
        for: 5m
        labels:
          severity: info
        annotations:
          summary: "A device has left dm-tip on {{ $labels.instance }}"
          description: "If LVM has put its own table back, run `tip array assemble`."

      - alert: TipDiskIsFailing
        expr: |
          increase(tip_member_failed_total[15m]) > 0
        for: 0m
        labels:
          severity: critical
        annotations:
          summary: "A disk under dm-tip has errors on {{ $labels.instance }}"
          description: "See `tip array status` and the kernel's log."

      - alert: TipCacheMountIsDown
        expr: |
          up{job="tip-cache"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "tip's cache mount does not answer on {{ $labels.instance }}"
          description: "Programs that use the mount are failing. See `systemctl status 'tip-cache@*'`."

      - alert: TipCacheServerIsDown
        expr: |
          avg_over_time(tip_cluster_server_up[5m]) < 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has left out the cache server {{ $labels.server }}"
          description: "Its share of the blocks comes from SOURCE. The mount's log has the cause."

      - alert: TipCacheValuesAreInvalid
        expr: |
          increase(tip_cluster_server_invalid_values_total[15m]) > 0
        for: 0m
        labels:
          severity: critical
        annotations:
          summary: "The cache server {{ $labels.server }} gives values that fail authentication"
          description: "No program got them. Check that server's memory, and who can reach its port."
