# For `promtool test rules`. Each alert fires on the first series, and not on the second.
rule_files: [../../../../deploy/prometheus/alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'quorate_can_sign{key="bad"}', values: 0x120}
      - {series: 'quorate_can_sign{key="good"}', values: 1 0 0 1x120}
    alert_rule_test:
      - alertname: QuorateGroupCannotSign
        eval_time: 60m
        exp_alerts:
          - exp_labels: {key: bad, severity: page}
            exp_annotations:
              summary: "Too few parties are up and ready to sign."
              runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#the-group-cannot-sign
  - interval: 1m
    input_series:
      - {series: 'quorate_peer_up{key="bad",peer="signer-2"}', values: 0x120}
      - {series: 'quorate_peer_up{key="good",peer="signer-2"}', values: 1 0x10 1x120}
    alert_rule_test:
      - alertname: QuoratePeerDown
        eval_time: 60m
        exp_alerts:
          - exp_labels: {key: bad, severity: ticket, peer: signer-2}
            exp_annotations:
              summary: "signer-2 does not answer."
              runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-peer-is-down
  - interval: 1m
    input_series:
      - {series: 'quorate_ready{key="bad"}', values: 0x120}
      - {series: 'quorate_ready{key="good"}', values: 0 0 1x120}
    alert_rule_test:
      - alertname: QuoratePartyNotReady
        eval_time: 60m
        exp_alerts:
          - exp_labels: {key: bad, severity: ticket}
            exp_annotations:
              summary: "This party cannot take part in a signature."
              runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-party-is-not-ready
  - interval: 1m
    input_series:
      - {series: 'quorate_ready{key="bad"}', values: 1 1 stale}
      - {series: 'quorate_ready{key="good"}', values: 1x120}
    alert_rule_test:
      - alertname: QuoratePartyGone
        eval_time: 60m
        exp_alerts:
          - exp_labels: {key: bad, severity: ticket}
            exp_annotations:
              summary: "This party has stopped reporting."
              runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-party-is-not-ready
  - interval: 1m
    input_series:
      - {series: 'quorate_epoch_alarms{key="bad"}', values: 1x120}
      - {series: 'quorate_epoch_alarms{key="good"}', values: 0x120}
    alert_rule_test:
      - alertname: QuorateEpochAlarm
        eval_time: 60m
        exp_alerts:
          - exp_labels: {key: bad, severity: page}
            exp_annotations:
              summary: "This home has seen the group on another branch."
              runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#an-alarm
  - interval: 1m
    input_series:
      - {series: 'quorate_epochs_pending{key="bad"}', values: 1x120}
      - {series: 'quorate_epochs_pending{key="good"}', values: 0 1 0x120}
    alert_rule_test:
      - alertname: QuorateEpochPending
        eval_time: 60m
        exp_alerts:
          - exp_labels: {key: bad, severity: ticket}
            exp_annotations:
              summary: "An epoch was signed here, and has not begun."
              runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-pending-epoch
  - interval: 1m
    input_series:
      - {series: 'quorate_epoch_age_seconds{key="bad"}', values: 7776001+60x120}
      - {series: 'quorate_epoch_age_seconds{key="good"}', values: 0+60x120}
    alert_rule_test:
      - alertname: QuorateEpochOld
        eval_time: 60m
        exp_alerts:
          - exp_labels: {key: bad, severity: ticket}
            exp_annotations:
              summary: "The shares have not been refreshed for 90 days."
              runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#an-old-epoch
  - interval: 1m
    input_series:
      - {series: 'quorate_approval_oldest_seconds{key="bad"}', values: 14401+60x120}
      - {series: 'quorate_approval_oldest_seconds{key="good"}', values: 0+60x120}
    alert_rule_test:
      - alertname: QuorateApprovalWaiting
        eval_time: 60m
        exp_alerts:
          - exp_labels: {key: bad, severity: ticket}
            exp_annotations:
              summary: "A request has waited four hours for people."
              runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-request-waits-for-people
  - interval: 1m
    input_series:
      - {series: 'quorate_signer_faults_total{key="bad",cause="cheated",signer="signer-2"}', values: _x10 1x120}
      - {series: 'quorate_signer_faults_total{key="good",cause="slow",signer="signer-2"}', values: 0+1x120}
    alert_rule_test:
      - alertname: QuorateSignerCheated
        eval_time: 60m
        exp_alerts:
          - exp_labels: {key: bad, severity: page, cause: cheated, signer: signer-2}
            exp_annotations:
              summary: "signer-2 gave a wrong answer, or would not show that it had not."
              runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-failed-check
  - interval: 1m
    input_series:
      - {series: 'quorate_mpc_runs_ended_total{key="bad",cause="failed_check"}', values: _x10 1x120}
      - {series: 'quorate_mpc_runs_ended_total{key="good",cause="retired"}', values: 0+1x120}
      - {series: 'quorate_async_runs_lost_total{key="bad-async",cause="failed_check"}', values: _x10 1x120}
      - {series: 'quorate_async_runs_lost_total{key="good",cause="no_answer"}', values: 0+1x120}
    alert_rule_test:
      - alertname: QuorateCheckFailed
        eval_time: 60m
        exp_alerts:
          - exp_labels: {key: bad, severity: page, cause: failed_check}
            exp_annotations: &failed_check
              summary: "A peer failed a check of the protocol."
              runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#a-failed-check
          - exp_labels: {key: bad-async, severity: page, cause: failed_check}
            exp_annotations: *failed_check
  - interval: 1m
    input_series:
      - {series: 'quorate_door_signatures_total{key="bad",outcome="no_quorum"}', values: 0+1x120}
      - {series: 'quorate_door_signatures_total{key="good",outcome="refused"}', values: 0+1x120}
    alert_rule_test:
      - alertname: QuorateDoorFailing
        eval_time: 60m
        exp_alerts:
          - exp_labels: {key: bad, severity: ticket}
            exp_annotations:
              summary: "A front door keeps getting no signature."
              runbook_url: https://github.com/quorate/quorate/blob/main/docs/runbook.md#the-group-cannot-sign
