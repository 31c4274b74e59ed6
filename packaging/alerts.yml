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
          description: Guests get I/O errors once it is full. Delete volumes, run fstrim in guests, run "vhost-dedup compact", or add space.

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

      - alert: VhostDedupChecksumErrors
        expr: increase(vhost_dedup_pool_checksum_errors_total[1h]) > 0 or vhost_dedup_pool_damaged_bytes > 0
        labels:
          severity: critical
        annotations:
          summary: Blocks on {{ $labels.instance }} fail their checksums
          description: The log names volume and offset. Look at the disk's health, and run "vhost-dedup check --data".

      - alert: VhostDedupPoolReadOnly
        expr: vhost_dedup_pool_read_only == 1
        labels:
          severity: critical
        annotations:
          summary: The pool on {{ $labels.instance }} has stopped writing after a disk failure
          description: '"vhost-dedup stats" says why. Mend the disk, then restart the daemon.'
