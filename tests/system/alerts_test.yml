# Each alert is silent while all is well, and fires after the fault that starts at ten minutes.
rule_files: [../../config/alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="roost", instance="a"}', values: 1+0x9 0+0x20}
    alert_rule_test:
      - {alertname: RoostDown, eval_time: 9m}
      - alertname: RoostDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: roost}
            exp_annotations: {summary: "roostd on a does not answer"}
  - interval: 1m
    input_series:
      - {series: 'roost_healthy{instance="a"}', values: 1+0x9 0+0x20}
    alert_rule_test:
      - {alertname: RoostWorkerStuck, eval_time: 9m}
      - alertname: RoostWorkerStuck
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "A worker on a has stopped forwarding"}
  - interval: 1m
    input_series:
      - {series: 'roost_port_up{instance="a", port="wan"}', values: 1+0x9 0+0x20}
    alert_rule_test:
      - {alertname: RoostPortDown, eval_time: 9m}
      - alertname: RoostPortDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, port: wan}
            exp_annotations: {summary: "Port wan on a has no link"}
  - interval: 1m
    input_series:
      - {series: 'roost_worker_busy_seconds_total{instance="a", worker="0"}', values: 0+30x9 330+59x20}
    alert_rule_test:
      - {alertname: RoostWorkerSaturated, eval_time: 9m}
      - alertname: RoostWorkerSaturated
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, worker: "0"}
            exp_annotations: {summary: "Worker 0 on a is over 90% busy"}
  - interval: 1m
    input_series:
      - {series: 'roost_drops_total{instance="a", reason="tx_full"}', values: 0+0x9 0+6000x20}
      - {series: 'roost_drops_total{instance="a", reason="rule_drop"}', values: 0+6000x30}
    alert_rule_test:
      - {alertname: RoostOverloadDrops, eval_time: 9m}
      - alertname: RoostOverloadDrops
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: tx_full}
            exp_annotations: {summary: "a drops packets for tx_full"}
  - interval: 1m
    input_series:
      - {series: 'roost_port_rx_missed_total{instance="a", port="wan"}', values: 0+0x9 0+6000x20}
      - {series: 'roost_port_up{instance="a", port="wan"}', values: 1+0x30}
      - {series: 'roost_port_rx_missed_total{instance="a", port="off"}', values: 0+6000x30}
      - {series: 'roost_port_up{instance="a", port="off"}', values: 0+0x30}
    alert_rule_test:
      - {alertname: RoostPortMissesPackets, eval_time: 9m}
      - alertname: RoostPortMissesPackets
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, port: wan}
            exp_annotations: {summary: "Port wan on a loses frames before a worker sees them"}
  - interval: 1m
    input_series:
      - {series: 'roost_gateway_silent{instance="a", port="wan", gateway="192.0.2.9"}', values: _x10 1+0x20}
    alert_rule_test:
      - {alertname: RoostGatewaySilent, eval_time: 9m}
      - alertname: RoostGatewaySilent
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, port: wan, gateway: 192.0.2.9}
            exp_annotations: {summary: "The gateway 192.0.2.9 on port wan of a does not answer"}
  - interval: 1m
    input_series:
      - {series: 'roost_memory_refusals_total{instance="a"}', values: 0+0x9 1+0x20}
    alert_rule_test:
      - {alertname: RoostMemoryShort, eval_time: 9m}
      - alertname: RoostMemoryShort
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "a refuses requests, since its memory is short"}
  - interval: 1m
    input_series:
      - {series: 'roost_flows_configured{instance="a", family="ipv4"}', values: 50+0x9 95+0x20}
      - {series: 'roost_flow_capacity{instance="a", family="ipv4"}', values: 100+0x30}
    alert_rule_test:
      - {alertname: RoostFlowTableNearlyFull, eval_time: 9m}
      - alertname: RoostFlowTableNearlyFull
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, family: ipv4}
            exp_annotations: {summary: "Configured ipv4 flows on a near the capacity"}
  - interval: 1m
    input_series:
      - {series: 'roost_connections{instance="a", family="ipv6"}', values: 50+0x9 85+0x20}
      - {series: 'roost_connection_capacity{instance="a", family="ipv6"}', values: 100+0x30}
      - {series: 'roost_connections_refused_total{instance="a"}', values: 0+0x9 3+3x20}
    alert_rule_test:
      - {alertname: RoostConnectionTableFilling, eval_time: 9m}
      - {alertname: RoostRefusesConnections, eval_time: 9m}
      - alertname: RoostConnectionTableFilling
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, family: ipv6}
            exp_annotations: {summary: "The ipv6 connections on a near the capacity"}
      - alertname: RoostRefusesConnections
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a refuses new connections, since its table is full"}
  - interval: 1m
    input_series:
      - {series: 'roost_routes{instance="a", family="ipv4"}', values: 9000+0x11 4000+0x20}
    alert_rule_test:
      - {alertname: RoostRoutesHalved, eval_time: 9m}
      - alertname: RoostRoutesHalved
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, family: ipv4}
            exp_annotations: {summary: "a has lost half of its ipv4 routes"}
  - interval: 1m
    input_series:
      - {series: 'roost_store_failures_total{instance="a"}', values: 0+0x9 1+0x20}
    alert_rule_test:
      - {alertname: RoostCannotStore, eval_time: 9m}
      - alertname: RoostCannotStore
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a refuses changes, since it cannot write its state file"}
  - interval: 1m
    input_series:
      - {series: 'roost_inactive_rules{instance="a"}', values: 0+0x9 1+0x20}
      - {series: 'roost_inactive_next_hops{instance="a"}', values: 0+0x30}
    alert_rule_test:
      - {alertname: RoostInactiveState, eval_time: 9m}
      - alertname: RoostInactiveState
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "Stored rules or next hops on a no longer fit its ports"}
  - interval: 1m
    input_series:
      - series: 'roost_bond_member_state{instance="a", bond="up", member="b", state="negotiating"}'
        values: 0+0x9 1+0x20
    alert_rule_test:
      - {alertname: RoostBondMemberUnused, eval_time: 9m}
      - alertname: RoostBondMemberUnused
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, bond: up, member: b, state: negotiating}
            exp_annotations: {summary: "LACP fails for b of up on a"}
