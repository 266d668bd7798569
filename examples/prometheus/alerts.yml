# Alert rules for a dsprt monitor. They expect its sink to be scraped as the job "dsprt".
groups:
  - name: dsprt
    rules:
      - alert: DsprtBlind
        expr: dsprt_blind == 1 or up{job="dsprt"} == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "The monitor at {{ $labels.instance }} is blind, or cannot be asked."
      - alert: DsprtUnwell
        expr: dsprt_healthy == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Something is in trouble at {{ $labels.instance }}. dsprt status says what."
      - alert: DsprtIncident
        expr: dsprt_incident == 1 or increase(dsprt_incidents_total[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "The monitor at {{ $labels.instance }} has raised an incident."
