# `promtool test rules` runs this. One instance has every fault, one only loses time, and one has none.
rule_files:
  - alerts.yml
tests:
  - interval: 1m
    input_series:
      - series: 'tip_prefetch_wasted_bytes_total{job="tip", instance="ill", source="history"}'
        values: 0+100000000x60
      - series: 'tip_prefetch_used_bytes_total{job="tip", instance="ill", source="history"}'
        values: 0+1000000x60
      - series: 'tip_device_read_bytes_total{job="tip", instance="ill", device="8:0"}'
        values: 0+1000000000x60
      - series: 'tip_read_bytes_total{job="tip", instance="ill", result="miss"}'
        values: 5+0x60
      - series: 'tip_direct_read_bytes_total{job="tip", instance="ill"}'
        values: 0+0x60
      - series: 'up{job="tip", instance="ill"}'
        values: 0+0x60
      - series: 'tip_lost_events_total{job="tip", instance="ill"}'
        values: 0+9x60
      - series: 'tip_reload_failed{job="tip", instance="ill"}'
        values: 1+0x60
      - series: 'tip_array_attached{job="tip", instance="ill", device="8:0"}'
        values: 1 0+0x59
      - series: 'tip_member_failed_total{job="tip", instance="ill", device="8:0", disk="sda"}'
        values: 0+1x60
      - series: 'tip_prefetch_wasted_bytes_total{job="tip", instance="well", source="history"}'
        values: 0+100000000x60
      - series: 'tip_prefetch_used_bytes_total{job="tip", instance="well", source="history"}'
        values: 0+1000000000x60
      - series: 'tip_device_read_bytes_total{job="tip", instance="well", device="8:0"}'
        values: 0+1000000000x60
      - series: 'tip_read_bytes_total{job="tip", instance="well", result="miss"}'
        values: 5+0x60
      - series: 'tip_direct_read_bytes_total{job="tip", instance="well"}'
        values: 0+1000000000x60
      - series: 'up{job="tip", instance="well"}'
        values: 1+0x60
      - series: 'tip_lost_events_total{job="tip", instance="well"}'
        values: 9+0x60
      - series: 'tip_reload_failed{job="tip", instance="well"}'
        values: 0+0x60
      - series: 'tip_array_attached{job="tip", instance="well", device="8:0"}'
        values: 0+0x60
      - series: 'tip_member_failed_total{job="tip", instance="well", device="8:0", disk="sda"}'
        values: 1+0x60
      - series: 'tip_prefetch_wasted_bytes_total{job="tip", instance="well", source="region"}'
        values: 0+100000000000x60
      - series: 'tip_lost_seconds_total{job="tip", instance="slowed"}'
        values: 0+10x60
      - series: 'tip_saved_seconds_total{job="tip", instance="slowed"}'
        values: 0+1x60
      - series: 'up{job="tip-cache", instance="ill"}'
        values: 0+0x60
      - series: 'tip_cluster_server_up{job="tip-cache", instance="ill", server="a:1"}'
        values: 0+0x60
      - series: 'tip_cluster_server_invalid_values_total{job="tip-cache", instance="ill", server="a:1"}'
        values: 0+1x60
      - series: 'tip_cluster_server_up{job="tip-cache", instance="well", server="a:1"}'
        values: 0 1+0x59
      - series: 'tip_cluster_server_invalid_values_total{job="tip-cache", instance="well", server="a:1"}'
        values: 1+0x60
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - { labels: '{alertname="TipIsDoingHarm", instance="ill"}', value: 1 }
          - { labels: '{alertname="TipIsDoingHarm", instance="slowed"}', value: 1 }
          - { labels: '{alertname="TipProbesAreSilent", instance="ill"}', value: 1 }
          - { labels: '{alertname="TipIsDown", instance="ill"}', value: 1 }
          - { labels: '{alertname="TipIsLosingEvents", instance="ill"}', value: 1 }
          - { labels: '{alertname="TipReloadFailed", instance="ill"}', value: 1 }
          - { labels: '{alertname="TipArrayIsDetached", instance="ill"}', value: 1 }
          - { labels: '{alertname="TipDiskIsFailing", instance="ill"}', value: 1 }
          - { labels: '{alertname="TipCacheMountIsDown", instance="ill"}', value: 1 }
          - { labels: '{alertname="TipCacheServerIsDown", instance="ill"}', value: 1 }
          - { labels: '{alertname="TipCacheValuesAreInvalid", instance="ill"}', value: 1 }
      - expr: count(ALERTS{alertstate="firing", severity!="critical"})
        eval_time: 4m
        exp_samples: []
