# Prometheus alerting rules. Scrape the daemons as the job "blksight".
groups:
  - name: blksight
    rules:
      - alert: BlksightDown
        expr: up{job="blksight"} == 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "The guests of {{ $labels.instance }} may be waiting for their disks."
      - alert: BlksightDiskNotServed
        expr: blksight_disk_up == 0
        labels: { severity: page }
        annotations:
          summary: "{{ $labels.disk }} is not being served. `blksight status` says why."
      - alert: BlksightRefusingWrites
        expr: blksight_volumes_refusing_writes > 0
        labels: { severity: page }
        annotations:
          summary: "Writes to a volume of {{ $labels.disk }} are blocked. Read its violation event, and reboot the guest."
      - alert: BlksightRequestsFail
        expr: increase(blksight_request_errors_total[5m]) > 0
        labels: { severity: page }
        annotations:
          summary: "Requests to {{ $labels.disk }} are failing. The daemon's log says why."
      - alert: BlksightViolation
        expr: increase(blksight_violations_total[15m]) > 0
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.disk }} broke a rule of {{ $labels.policy }}. Its events say which."
      - alert: BlksightBlind
        expr: blksight_volumes{state="blind"} > 0
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "A volume of {{ $labels.disk }} is not being checked. Its fs.blind event says why."
      - alert: BlksightPolicyInactive
        expr: blksight_policies_inactive > 0
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.policy }} does not work on {{ $labels.disk }}. `blksight status` says why."
      - alert: BlksightHistoryLost
        expr: increase(blksight_history_losses_total[15m]) > 0
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.disk }} has lost points of its history. Its history.lost event says why."
      - alert: BlksightEventsDropped
        expr: increase(blksight_events_dropped_total[15m]) > 0
        labels: { severity: ticket }
        annotations:
          summary: "The event file of {{ $labels.instance }} is full, or its reader is too slow."
