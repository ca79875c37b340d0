# Prometheus rules for Quorate's daemons and front doors. Each leads to its section of the runbook.
groups:
  - name: quorate
    rules:
      - alert: QuorateGroupCannotSign
        expr: quorate_can_sign == 0
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "Too few parties are up and ready to sign."
          runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#the-group-cannot-sign
      - alert: QuoratePeerDown
        expr: quorate_peer_up == 0
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.peer }} does not answer."
          runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-peer-is-down
      - alert: QuoratePartyNotReady
        expr: quorate_ready == 0
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "This party cannot take part in a signature."
          runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-party-is-not-ready
      - alert: QuoratePartyGone
        expr: max_over_time(quorate_ready[1d]) unless quorate_ready
        for: 5m
        labels: {severity: ticket}
        annotations:
          summary: "This party has stopped reporting."
          runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-party-is-not-ready
      - alert: QuorateEpochAlarm
        expr: quorate_epoch_alarms > 0
        labels: {severity: page}
        annotations:
          summary: "This home has seen the group on another branch."
          runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#an-alarm
      - alert: QuorateEpochPending
        expr: quorate_epochs_pending > 0
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "An epoch was signed here, and has not begun."
          runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-pending-epoch
      - alert: QuorateEpochOld
        expr: quorate_epoch_age_seconds > 90 * 86400
        labels: {severity: ticket}
        annotations:
          summary: "The shares have not been refreshed for 90 days."
          runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#an-old-epoch
      - alert: QuorateApprovalWaiting
        expr: quorate_approval_oldest_seconds > 4 * 3600
        labels: {severity: ticket}
        annotations:
          summary: "A request has waited four hours for people."
          runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-request-waits-for-people
      - alert: QuorateSignerCheated
        expr: quorate_signer_faults_total{cause=~"cheated|withheld"} > 0
        labels: {severity: page}
        annotations:
          summary: "{{ $labels.signer }} gave a wrong answer, or would not show that it had not."
          runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-failed-check
      - alert: QuorateCheckFailed
        expr: quorate_mpc_runs_ended_total{cause="failed_check"} > 0 or quorate_async_runs_lost_total{cause="failed_check"} > 0
        labels: {severity: page}
        annotations:
          summary: "A peer failed a check of the protocol."
          runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-failed-check
      - alert: QuorateDoorFailing
        expr: sum without (outcome) (rate(quorate_door_signatures_total{outcome=~"no_quorum|timed_out"}[10m])) > 0
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "A front door keeps getting no signature."
          runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#the-group-cannot-sign
