# For "promtool test rules", which "make test-long" runs.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: each alert fires for its own fault, and none for a healthy pool
    interval: 1m
    input_series:
      - { series: 'vhost_dedup_pool_free_bytes{instance="healthy"}', values: 500x60 }
      - { series: 'vhost_dedup_pool_stored_bytes{instance="healthy"}', values: 500x60 }
      - { series: 'vhost_dedup_pool_physical_bytes{instance="healthy"}', values: 9000x60 } # it compresses well
      - { series: 'vhost_dedup_pool_checksum_errors_total{instance="healthy"}', values: 0x60 }
      - { series: 'vhost_dedup_pool_read_only{instance="healthy"}', values: 0x60 }
      - { series: 'vhost_dedup_pool_free_bytes{instance="full"}', values: 50x60 }
      - { series: 'vhost_dedup_pool_stored_bytes{instance="full"}', values: 950x60 }
      - { series: 'vhost_dedup_pool_free_bytes{instance="filling"}', values: 450-3x60 }
      - { series: 'vhost_dedup_pool_stored_bytes{instance="filling"}', values: 550+3x60 }
      - { series: 'vhost_dedup_pool_checksum_errors_total{instance="rotting"}', values: 0x30 1x30 }
      - { series: 'vhost_dedup_pool_mended_metadata_total{instance="healthy"}', values: 2x60 } # long ago
      - { series: 'vhost_dedup_pool_mended_metadata_total{instance="rotting"}', values: 0x30 1x30 }
      - { series: 'vhost_dedup_pool_mended_metadata_total{instance="restarted"}', values: 1x60 }
      - { series: 'process_start_time_seconds{instance="restarted"}', values: 600x60 }
      - { series: 'vhost_dedup_pool_read_only{instance="failed"}', values: 1x60 }
      - { series: 'vhost_dedup_pool_scrub_timestamp_seconds{instance="healthy"}', values: 1x60 }
      - { series: 'vhost_dedup_pool_scrub_damaged_blocks{instance="healthy"}', values: 0x60 }
      - { series: 'process_start_time_seconds{instance="healthy"}', values: -3500000x60 } # 40.5 days ago
      - { series: 'vhost_dedup_pool_scrub_timestamp_seconds{instance="neglected"}', values: 0x60 }
      - { series: 'process_start_time_seconds{instance="neglected"}', values: -3500000x60 }
      - { series: 'vhost_dedup_pool_scrub_timestamp_seconds{instance="new"}', values: 0x60 }
      - { series: 'process_start_time_seconds{instance="new"}', values: 0x60 }
      - { series: 'process_start_time_seconds{instance="another program"}', values: -3500000x60 }
      - { series: 'vhost_dedup_pool_scrub_damaged_blocks{instance="rotten"}', values: 3x60 }
      - { series: 'vhost_dedup_store_unreachable{instance="healthy"}', values: 0x59 1 } # a hiccup
      - { series: 'vhost_dedup_store_unreachable{instance="cut off"}', values: 0x50 1x10 }
      - { series: 'vhost_dedup_store_damaged_reads_total{instance="misled"}', values: 0x30 1x30 }
      - { series: 'vhost_dedup_store_failed_pushes_total{instance="healthy"}', values: 3x60 }
      - { series: 'vhost_dedup_store_failed_pushes_total{instance="unsaved"}', values: 0x30 1x30 }
      - { series: 'vhost_dedup_volume_unserved{instance="healthy", volume="a"}', values: 0x60 }
      - { series: 'vhost_dedup_volume_unserved{instance="crowded", volume="a"}', values: 1x60 }
      - { series: 'vhost_dedup_volume_waiting_requests{instance="healthy", volume="a", cause="iops_limit"}', values: 30x60 }
      - { series: 'vhost_dedup_volume_waiting_requests{instance="full", volume="a", cause="no_space"}', values: 30x60 }
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 1h
        exp_samples:
          - { labels: '{alertname="VhostDedupPoolAlmostFull", instance="full"}', value: 1 }
          - { labels: '{alertname="VhostDedupWritesWaitForRoom", instance="full"}', value: 1 }
          - { labels: '{alertname="VhostDedupPoolFillingUp", instance="filling"}', value: 1 }
          - { labels: '{alertname="VhostDedupChecksumErrors", instance="rotting"}', value: 1 }
          - { labels: '{alertname="VhostDedupMetadataMended", instance="rotting"}', value: 1 }
          - { labels: '{alertname="VhostDedupMetadataMended", instance="restarted"}', value: 1 }
          - { labels: '{alertname="VhostDedupPoolReadOnly", instance="failed"}', value: 1 }
          - { labels: '{alertname="VhostDedupScrubOverdue", instance="neglected"}', value: 1 }
          - { labels: '{alertname="VhostDedupScrubFoundDamage", instance="rotten"}', value: 1 }
          - { labels: '{alertname="VhostDedupStoreUnreachable", instance="cut off"}', value: 1 }
          - { labels: '{alertname="VhostDedupStoreDamaged", instance="misled"}', value: 1 }
          - { labels: '{alertname="VhostDedupVolumeUnserved", instance="crowded"}', value: 1 }
          - { labels: '{alertname="VhostDedupPushFailed", instance="unsaved"}', value: 1 }
