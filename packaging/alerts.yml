# Example Prometheus alerts for "vhost-dedup serve --metrics".
groups:
  - name: vhost-dedup
    rules:
      - alert: VhostDedupPoolAlmostFull
        expr: vhost_dedup_pool_free_bytes / (vhost_dedup_pool_free_bytes + vhost_dedup_pool_stored_bytes) < 0.1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The pool on {{ $labels.instance }} has {{ $value | humanizePercentage }} free
          description: Once it is full, guests get I/O errors or wait. Delete volumes, run fstrim in guests, run "vhost-dedup compact", or add space.

      - alert: VhostDedupPoolFillingUp
        expr: >
          predict_linear(vhost_dedup_pool_free_bytes[1h], 4 * 3600) < 0
          and vhost_dedup_pool_free_bytes < vhost_dedup_pool_stored_bytes
        for: 15m
        labels:
          severity: critical
        annotations:
          summary: At this rate the pool on {{ $labels.instance }} is full within four hours
          description: '"vhost-dedup top" shows who is writing.'

      - alert: VhostDedupWritesWaitForRoom
        expr: vhost_dedup_volume_waiting_requests{cause="no_space"} > 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The guest of volume {{ $labels.volume }} on {{ $labels.instance }} waits, since the pool is full
          description: It goes on by itself once there is room. Delete volumes or snapshots, or add space.

      - alert: VhostDedupChecksumErrors
        expr: increase(vhost_dedup_pool_checksum_errors_total[1h]) > 0 or vhost_dedup_pool_damaged_bytes > 0
        labels:
          severity: critical
        annotations:
          summary: Blocks on {{ $labels.instance }} fail their checksums
          description: The log names volume and offset. Look at the disk's health, and run "vhost-dedup scrub".

      - alert: VhostDedupMetadataMended
        # What a start mends is counted before the first scrape, and so is no increase.
        expr: >-
          increase(vhost_dedup_pool_mended_metadata_total[1h]) > 0
          or vhost_dedup_pool_mended_metadata_total > 0 and time() - process_start_time_seconds < 3600
        labels:
          severity: warning
        annotations:
          summary: Metadata on {{ $labels.instance }} was damaged, and has been mended
          description: Nothing is lost. The log names the file. Look at the disk's health, and run "vhost-dedup scrub".

      - alert: VhostDedupScrubFoundDamage
        expr: vhost_dedup_pool_scrub_damaged_blocks > 0
        labels:
          severity: critical
        annotations:
          summary: The last scrub on {{ $labels.instance }} left {{ $value }} blocks damaged
          description: '"vhost-dedup scrub" names the volumes and ranges, and clears this once they are written again.'

      # A pool that was never scrubbed counts from the daemon's start.
      - alert: VhostDedupScrubOverdue
        expr: >
          time() - (vhost_dedup_pool_scrub_timestamp_seconds > 0
          or process_start_time_seconds and vhost_dedup_pool_scrub_timestamp_seconds) > 40 * 86400
        labels:
          severity: warning
        annotations:
          summary: The pool on {{ $labels.instance }} has not been scrubbed for {{ $value | humanizeDuration }}
          description: Damage in data that nobody reads goes unnoticed. Run "vhost-dedup scrub".

      - alert: VhostDedupPoolReadOnly
        expr: vhost_dedup_pool_read_only == 1
        labels:
          severity: critical
        annotations:
          summary: The pool on {{ $labels.instance }} has stopped writing after a disk failure
          description: '"vhost-dedup stats" says why. Mend the disk, then restart the daemon.'

      - alert: VhostDedupVolumeUnserved
        expr: count by (instance) (vhost_dedup_volume_unserved == 1) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The daemon on {{ $labels.instance }} has no socket for {{ $value }} volumes
          description: '"vhost-dedup volume info" says why. Raise the daemon''s limit on open files.'

      - alert: VhostDedupStoreUnreachable
        expr: vhost_dedup_store_unreachable > 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: A store of the pool on {{ $labels.instance }} does not answer
          description: Guests on lazy volumes wait for it, and pushes fail. The log says why; "vhost-dedup store refresh" gives new credentials.

      - alert: VhostDedupPushFailed
        expr: increase(vhost_dedup_store_failed_pushes_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: A backup has failed on {{ $labels.instance }}
          description: The log names the volume and the cause, as "a push has failed".

      - alert: VhostDedupStoreDamaged
        expr: increase(vhost_dedup_store_damaged_reads_total[1h]) > 0
        labels:
          severity: critical
        annotations:
          summary: The pool on {{ $labels.instance }} has met damage in a store
          description: Run "vhost-dedup store check --data", which names the versions that are harmed.
