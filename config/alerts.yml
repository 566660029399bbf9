# Prometheus alert rules for Roost. They expect the scrape job to be named "roost".
groups:
  - name: roost
    rules:
      - alert: RoostDown
        expr: up{job="roost"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "roostd on {{ $labels.instance }} does not answer"

      - alert: RoostWorkerStuck
        expr: roost_healthy == 0
        labels: {severity: critical}
        annotations:
          summary: "A worker on {{ $labels.instance }} has stopped forwarding"

      - alert: RoostPortDown
        expr: roost_port_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Port {{ $labels.port }} on {{ $labels.instance }} has no link"

      - alert: RoostBondMemberUnused
        expr: roost_bond_member_state{state="negotiating"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "LACP fails for {{ $labels.member }} of {{ $labels.bond }} on {{ $labels.instance }}"

      - alert: RoostWorkerSaturated
        expr: rate(roost_worker_busy_seconds_total[5m]) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.worker }} on {{ $labels.instance }} is over 90% busy"

      - alert: RoostOverloadDrops
        expr: rate(roost_drops_total{reason=~"tx_full|no_buffer|control_busy"}[5m]) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops packets for {{ $labels.reason }}"

      - alert: RoostPortMissesPackets
        expr: rate(roost_port_rx_missed_total[5m]) > 10 and roost_port_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Port {{ $labels.port }} on {{ $labels.instance }} loses frames before a worker sees them"

      - alert: RoostGatewaySilent
        expr: roost_gateway_silent > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The gateway {{ $labels.gateway }} on port {{ $labels.port }} of {{ $labels.instance }} does not answer"

      - alert: RoostFlowTableNearlyFull
        expr: roost_flows_configured / roost_flow_capacity > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Configured {{ $labels.family }} flows on {{ $labels.instance }} near the capacity"

      - alert: RoostConnectionTableFilling
        expr: roost_connections / roost_connection_capacity > 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.family }} connections on {{ $labels.instance }} near the capacity"

      - alert: RoostRefusesConnections
        expr: increase(roost_connections_refused_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses new connections, since its table is full"

      - alert: RoostRoutesHalved
        expr: roost_routes < roost_routes offset 10m / 2 and roost_routes offset 10m > 1000
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost half of its {{ $labels.family }} routes"

      - alert: RoostCannotStore
        expr: increase(roost_store_failures_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses changes, since it cannot write its state file"

      - alert: RoostMemoryShort
        expr: increase(roost_memory_refusals_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses requests, since its memory is short"

      - alert: RoostInactiveState
        expr: roost_inactive_rules + roost_inactive_next_hops > 0
        labels: {severity: warning}
        annotations:
          summary: "Stored rules or next hops on {{ $labels.instance }} no longer fit its ports"
