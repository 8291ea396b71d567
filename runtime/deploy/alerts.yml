# Prometheus rules. List this file under rule_files, and scrape the daemons as the job bms-edge.
groups:
  - name: bms-edge
    rules:
      - alert: BatteryThermalEvent
        expr: bms_alarm{alarm="thermal_event"} == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.pack }} shows a thermal event. Treat it as a fire risk."
      - alert: BatteryOutsideLimits
        expr: bms_alarm{alarm=~"(voltage|temperature)_(low|high)|(dis)?charge_current_high|bms_protection|switch_open"} == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.pack }} has the alarm {{ $labels.alarm }}."
      - alert: BatteryCellDrifting
        expr: bms_suspect_cell and on (instance, pack) bms_alarm{alarm="cell_drifting"} == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Cell {{ $value }} of {{ $labels.pack }} has moved away from the others. Have it checked."
      - alert: BatteryTimeToGoLow
        expr: bms_alarm{alarm="time_to_go_low"} == 1
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pack }} is about to run out."
      - alert: BatterySensorsFaulty
        expr: bms_alarm{alarm=~"implausible|sensor_fault"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The measurements of {{ $labels.pack }} cannot be trusted ({{ $labels.alarm }})."
      # Lengthen this for vehicles that sleep while parked.
      - alert: BatteryUnseen
        expr: bms_link_up == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "No voltage and current come from {{ $labels.pack }}, so its other alarms cannot be raised."
      # The top of the band, so that a noisy measurement scraps no pack. Match it to your eol_soh.
      - alert: BatteryWornOut
        expr: bms_soh_hi < 0.8
        for: 1d
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.pack }} has at most {{ $value | humanizePercentage }} of its nominal capacity."
      - alert: BatteryNeedsBalancing
        expr: bms_alarm{alarm="cell_imbalance"} == 1
        for: 1d
        labels: { severity: info }
        annotations:
          summary: "Balancing would give {{ $labels.pack }} more range."
      - alert: BatteryMessagesDropped
        expr: delta(bms_dropped_messages[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Messages of {{ $labels.pack }} are too large, or come faster than the daemon uses them."
      - alert: BmsEdgeHasWarnings
        expr: count by (instance) (bms_warnings > 0) or max by (instance) (bms_daemon_problems > 0)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The daemon at {{ $labels.instance }} has warnings. Read them at /health."
      - alert: BmsEdgeDown
        expr: up{job="bms-edge"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The daemon at {{ $labels.instance }} does not answer, so none of its packs is watched."
