openapi: 3.1.0
info:
  title: Roost
  version: "1"
  description: |
    The management API of roostd, over its Unix socket:
    `curl --unix-socket /run/roost/roost.sock http://localhost/v1/stats`.

    A body of type application/x-ndjson is one JSON value to a line; its schema here is that of the
    array of those lines. A change is stored and in force for every worker when it is answered. A
    refused one has changed nothing. Unknown fields and parameters are refused.

    In a load, a line `{"file": NAME}` names the source of the records after it, and a record may
    give its `line` there. Errors then name that place.
servers:
  - url: http://localhost

paths:
  /metrics:
    get:
      summary: Prometheus metrics; also on the TCP listener
      responses:
        "200": {description: The text format, content: {text/plain: {}}}
  /healthz:
    get:
      summary: 503 while a worker is stuck; also on the TCP listener
      responses:
        "200":
          description: Healthy
          content: {application/json: {schema: {type: object, required: [healthy]}}}
        default: &error {$ref: "#/components/responses/Error"}
  /v1:
    get:
      summary: The routes of this API
      responses:
        "200":
          description: Each with its query parameters
          content: {application/json: {schema: {type: array, items: {required: [method, path, parameters]}}}}
  /v1/stats:
    get:
      summary: Counters and sizes
      responses:
        "200":
          description: Answered at once, also during a load
          content: {application/json: {schema: {$ref: "#/components/schemas/Stats"}}}

  /v1/ports:
    get:
      summary: Ports, bonds and VLANs
      responses:
        "200":
          description: In the order of the config
          content: {application/json: {schema: {type: array, items: &port {$ref: "#/components/schemas/Port"}}}}
    put:
      summary: Take a port out of service or back in, until the next start
      requestBody:
        content:
          application/json:
            schema: {required: [name, enabled], properties: {name: {type: string}, enabled: {type: boolean}}}
            example: {name: wan, enabled: false}
      responses:
        "200": {description: The port, content: {application/json: {schema: *port}}}
        default: *error

  /v1/reload:
    post:
      summary: Read the config again, and apply what can change while running
      responses:
        "200":
          description: Lines for people to read
          content:
            application/json:
              schema:
                required: [changed, needs_restart, warnings]
                additionalProperties: {type: array, items: {type: string}}
        default: *error

  /v1/neighbours:
    get:
      summary: Neighbours
      responses:
        "200":
          description: By port and address
          content:
            application/x-ndjson:
              schema: {type: array, items: &neighbour {$ref: "#/components/schemas/Neighbour"}}
    put:
      summary: Add or change a static neighbour
      requestBody:
        content:
          application/json:
            schema: *neighbour
            example: {address: 192.0.2.9, lladdr: "02:00:00:00:00:09", dev: lan}
      responses: &changed
        "200": {$ref: "#/components/responses/Tally"}
        default: *error
    delete:
      summary: Delete a neighbour, static or learned
      requestBody:
        content: {application/json: {schema: *neighbour, example: {address: 192.0.2.8}}}
      responses: *changed
  /v1/ping:
    post:
      summary: Send one echo request, and wait for its answer
      requestBody:
        content:
          application/json:
            schema:
              required: [address]
              properties:
                address: {type: string}
                dev: {type: string}
                size: {type: integer, default: 56, maximum: 65507}
                ttl: {type: integer, default: 64, maximum: 255}
                timeout_ms: {type: integer, default: 1000, maximum: 60000}
            example: {address: 192.0.2.1}
      responses:
        "200":
          description: The outcome
          content:
            application/json:
              schema:
                required: [result]
                additionalProperties: false
                properties:
                  result: {enum: [reply, error, timeout]}
                  from: {type: string}
                  ttl: {type: integer}
                  ms: {type: number}
                  error: {type: string}
        default: *error

  /v1/routes:
    get:
      summary: Routes
      parameters:
        - {name: prefix, in: query, schema: {type: string}, description: Exactly this prefix}
        - &tag {name: tag, in: query, schema: {type: string}, example: static}
      responses:
        "200":
          description: In order. A change during the listing shows in the part not yet sent.
          content:
            application/x-ndjson:
              schema: {type: array, items: &route {$ref: "#/components/schemas/Route"}}
        default: *error
    post:
      summary: Add a route; 409 if it exists
      requestBody: &new_route
        content:
          application/json:
            schema: *route
            example: {prefix: 203.0.113.0/24, nexthops: [{via: 192.0.2.9, weight: 3}, {dev: wan}]}
      responses: *changed
    put:
      summary: Add or replace a route
      requestBody: *new_route
      responses: *changed
    delete:
      summary: Delete a route
      requestBody:
        content: {application/json: {schema: *route, example: {prefix: 10.0.0.0/8}}}
      responses: *changed
  /v1/routes/load:
    post:
      summary: Load routes, all or none
      description: |
        `tag` overrides the records' own. `replace` makes each tag in the load hold exactly its
        records. Records that start `{"prefix":"…",` without spaces are read fastest.
      parameters:
        - *tag
        - &replace {name: replace, in: query, schema: {type: boolean}, example: "true"}
        - &dry_run {name: dry_run, in: query, schema: {type: boolean}, example: "true"}
        - &allow_empty {name: allow_empty, in: query, schema: {type: boolean}}
      requestBody:
        content:
          application/x-ndjson:
            schema: {type: array, items: {anyOf: [*route, &file {$ref: "#/components/schemas/File"}]}}
            example:
              - {file: table.txt}
              - {prefix: 10.1.0.0/16, type: blackhole, line: 7}
              - {prefix: 10.2.0.0/16, update: withdraw}
      responses: *changed
  /v1/routes/flush:
    post:
      summary: Delete all routes of a tag
      parameters: [{name: tag, in: query, required: true, schema: {type: string}, example: static}]
      responses: *changed
  /v1/routes/lookup:
    post:
      summary: Look up to a million addresses up in the workers' table
      requestBody:
        content:
          application/x-ndjson:
            schema: {type: array, items: {type: string}}
            example: [10.0.0.1, 192.0.2.1, "2001:db8:9::1"]
      responses:
        "200":
          description: In the order asked
          content:
            application/x-ndjson:
              schema:
                type: array
                items:
                  required: [address, prefix, type, nexthops]
                  additionalProperties: false
                  properties:
                    address: {type: string}
                    prefix: {type: [string, "null"]}
                    type: {type: [string, "null"]}
                    metric: {type: integer}
                    mtu: {type: integer}
                    tag: {type: string}
                    local: {type: boolean, description: The appliance holds this address}
                    nexthops: &nexthops {type: array, maxItems: 64, items: {$ref: "#/components/schemas/NextHop"}}
        default: *error

  /v1/flows:
    get:
      summary: Configured and learned flows
      responses:
        "200":
          description: In no order
          content:
            application/x-ndjson:
              schema: {type: array, items: &flow {$ref: "#/components/schemas/Flow"}}
        default: *error
    put:
      summary: Add or change a flow
      requestBody:
        content:
          application/json:
            schema: *flow
            example: &new_flow {protocol: icmp, source: 192.0.2.7, destination: 10.0.0.1, action: via, via: 192.0.2.9}
      responses: *changed
    delete:
      summary: Delete a flow
      requestBody: &tuple
        content:
          application/json:
            schema: *flow
            example: {protocol: tcp, source: 192.0.2.7, source_port: 40000, destination: 10.0.0.1, destination_port: 443}
      responses: *changed
  /v1/flows/lookup:
    post:
      summary: One flow; 404 if there is none
      requestBody: *tuple
      responses:
        "200": {description: The flow, content: {application/json: {schema: *flow}}}
        default: *error
  /v1/flows/load:
    post:
      summary: Load flows, all or none
      requestBody:
        content:
          application/x-ndjson: {schema: {type: array, items: {anyOf: [*flow, *file]}}, example: [*new_flow]}
      responses: *changed
  /v1/flows/flush:
    post:
      summary: Delete all flows
      responses: *changed
  /v1/flows/resize:
    post:
      summary: Change the capacity of each family
      requestBody:
        content:
          application/json:
            schema: {required: [capacity], properties: {capacity: {type: integer, minimum: 1}}}
            example: {capacity: 5000}
      responses: *changed

  /v1/rules:
    get:
      summary: Rules with their counters
      responses:
        "200":
          description: By priority
          content:
            application/x-ndjson:
              schema: {type: array, items: &rule {$ref: "#/components/schemas/Rule"}}
    post:
      summary: Add a rule; 409 if its priority is taken
      requestBody:
        content:
          application/json:
            schema: *rule
            example: &new_rule {priority: 20, iif: wan, to: 10.0.0.0/8, dport: 1-1023, tcp_flags: "syn/syn,ack", action: drop}
      responses: *changed
    put:
      summary: Add a rule, or replace the one of its priority
      requestBody:
        content:
          application/json:
            schema: *rule
            example: {priority: 10, dport: "22,179", not: {from: "@banned"}, action: limit, rate: 10pps, per_source: true}
      responses: *changed
    delete:
      summary: Delete a rule
      requestBody:
        content:
          application/json:
            schema: {required: [priority], properties: {priority: {type: integer}}}
            example: {priority: 10}
      responses: *changed
  /v1/rules/load:
    post:
      summary: Load rules, all or none
      parameters: [*replace, *dry_run, *allow_empty]
      requestBody:
        content:
          application/x-ndjson: {schema: {type: array, items: {anyOf: [*rule, *file]}}, example: [*new_rule]}
      responses: *changed
  /v1/rules/flush:
    post:
      summary: Delete all rules
      responses: *changed

  /v1/sets:
    get:
      summary: The sets, each with the priorities of the rules that name it
      responses:
        "200":
          description: By name
          content: {application/x-ndjson: {schema: {type: array, items: {required: [name, count, ipv4, ipv6, rules]}}}}
    delete:
      summary: Destroy a set; 409 while a rule names it
      parameters: [&set {name: name, in: query, required: true, schema: {type: string}, example: banned}]
      responses: *changed
  /v1/sets/entries:
    get:
      summary: A set's entries
      parameters: [*set]
      responses:
        "200":
          description: In order
          content:
            application/x-ndjson:
              schema:
                type: array
                items:
                  required: [prefix, expires]
                  properties: {expires: &expires {type: [integer, "null"], description: Seconds left}}
        default: *error
    delete:
      summary: Delete entries, whether they are there or not
      description: The answer's `still_in` maps each of the first 1,000 that a wider entry holds to that entry.
      parameters: [*set]
      requestBody: &entries
        content:
          application/x-ndjson:
            schema:
              type: array
              items:
                anyOf:
                  - {type: string, description: A prefix}
                  - {required: [prefix], properties: {withdraw: {type: boolean, description: Deletes it}, expires: *expires}}
                  - *file
            example: [10.0.0.0/8, {prefix: "2001:db8::/32"}]
      responses: *changed
  /v1/sets/load:
    post:
      summary: Add entries, all or none, and make the set if there is none
      parameters:
        - *set
        - {name: timeout, in: query, schema: {type: string}, description: For each entry that has no `expires`; 0 is for ever, example: 1h30m}
        - {name: except, in: query, schema: {type: string}, description: "Prefixes to cut out, with commas", example: 10.9.0.0/16}
        - {name: force, in: query, schema: {type: boolean}, description: "Takes a prefix of length 0"}
        - *replace
        - *dry_run
        - *allow_empty
      requestBody: *entries
      responses: *changed
  /v1/sets/flush:
    post:
      summary: Delete all entries of a set
      parameters: [*set]
      responses: *changed
  /v1/sets/lookup:
    post:
      summary: The longest entry that holds each of up to a million addresses
      parameters: [*set]
      requestBody:
        content:
          application/x-ndjson: {schema: {type: array, items: {type: string}}, example: [10.0.0.1, "::1"]}
      responses:
        "200":
          description: In the order asked
          content:
            application/x-ndjson:
              schema:
                type: array
                items: {required: [address, prefix], properties: {prefix: {type: [string, "null"]}, expires: *expires}}
        default: *error

  /v1/connections:
    get:
      summary: Connections, as their openers sent them
      parameters: &connection_filter
        - {name: protocol, in: query, schema: {type: string}, example: icmp}
        - {name: from, in: query, schema: {type: string}, example: 192.0.2.0/24}
        - {name: to, in: query, schema: {type: string}}
      responses:
        "200":
          description: In no order. One that is open throughout is listed once.
          content:
            application/x-ndjson:
              schema: {type: array, items: &connection {$ref: "#/components/schemas/Connection"}}
        default: *error
    delete:
      summary: Delete the connections that match; at least one parameter is needed
      parameters: *connection_filter
      responses: &removed
        "200":
          description: No worker sees them any longer
          content: {application/json: {schema: {required: [removed], properties: {removed: {type: integer}}}}}
        default: *error
  /v1/connections/flush:
    post:
      summary: Delete all connections
      responses: *removed

  /v1/explain:
    post:
      summary: A packet's whole way
      requestBody:
        content:
          application/json:
            schema:
              required: [protocol, source, destination]
              properties:
                protocol: {type: [string, integer]}
                source: {type: string}
                source_port: {type: integer}
                destination: {type: string}
                destination_port: {type: integer}
                iif: {type: string, description: By default the port that leads to the source}
                dscp: {type: integer}
                tcp_flags: {type: string, description: "By default what its connection expects next, or syn"}
                icmp_type: {type: integer, description: By default an echo request}
                icmp_code: {type: integer, default: 0}
                length: {type: integer, description: "By default 60, or 80 for IPv6"}
                ttl: {type: integer, default: 64}
                icmp_id: {type: integer, description: By default that of any connection between the two}
                state: {enum: [new, established, related, invalid], description: In place of the one it would have}
                fragment: {type: boolean}
            example: {protocol: udp, source: 192.0.2.7, source_port: 1, destination: 10.0.0.1, destination_port: 53}
      responses:
        "200":
          description: Steps that the packet does not reach are null
          content:
            application/json:
              schema:
                additionalProperties: false
                properties:
                  result: {enum: [forward, drop, local]}
                  iif: {type: string}
                  action: {type: [string, "null"]}
                  flow: {type: [object, "null"], description: "The entry's action, and whether it is learned"}
                  rule: {type: [integer, "null"]}
                  matched: {anyOf: [*rule, {type: "null"}]}
                  passed: {type: array, items: *rule, description: The rules that it has matched and gone on from}
                  steered_by: {anyOf: [*rule, {type: "null"}], description: "Of a fragment that passes while no rule asks for a state: the rule whose gateway all its datagram takes, or null for the route"}
                  route: {anyOf: [*route, {type: "null"}]}
                  nexthop: {anyOf: [{$ref: "#/components/schemas/NextHop"}, {type: "null"}]}
                  neighbour: {anyOf: [*neighbour, {type: "null"}]}
                  port: {type: [string, "null"]}
                  mtu: {type: [integer, "null"], description: "The lesser of the route's and the port's"}
                  drop: {type: [string, "null"]}
                  connection: {anyOf: [*connection, {type: "null"}]}
                  state: {enum: [new, established, related, invalid, untracked, null]}
                  pinned: {type: boolean, description: "On a two-choice route: whether the flow has its path already"}
                  opens: {type: boolean, description: Whether it would open a connection}
        default: *error
  /v1/classify:
    post:
      summary: What becomes of each packet, with connections tracked among them alone; no counter moves
      parameters:
        - {name: iif, in: query, schema: {type: string}, example: lan}
        - {name: iif_by_route, in: query, schema: {type: boolean}, description: Each arrives on the port that leads to its source}
      requestBody:
        content:
          application/x-ndjson:
            schema:
              type: array
              items:
                anyOf:
                  - &packet {type: string, description: An IP packet in hexadecimal}
                  - {required: [packet], properties: {packet: *packet, time: {type: number, description: In seconds}}}
                  - *flow
            example:
              - "4500001800000000400600000a0000010a00000200010016"
              - {protocol: 17, source: 10.0.0.1, destination: 10.0.0.2}
      responses:
        "200":
          description: In the order asked
          content:
            application/x-ndjson:
              schema:
                type: array
                items:
                  required: [action, rule]
                  properties:
                    action: &action {enum: [accept, drop, reject, via, limit], description: Only a rule can limit}
                    rule: {type: [integer, "null"]}
                    reason: {type: string, description: "not_ip, or why it is dropped whatever its rule says, such as bad_header, martian, hidden_header or connection_limit"}
                    drop: {type: string, description: "The reason for which the wire would drop it, if any; the action may accept"}
                    state: {enum: [new, established, related, invalid, untracked], description: While a rule asks}
        default: *error

  /v1/capture:
    get:
      summary: The frames of a port or of all, in both directions, until the count or until the client leaves
      parameters:
        - {name: port, in: query, schema: {type: string}, example: lan}
        - {name: filter, in: query, schema: {type: string}, example: arp}
        - {name: count, in: query, schema: {type: integer}, example: 1}
        - {name: dropped, in: query, description: "Only those, each with its reason as a comment", schema: {type: boolean}}
      responses:
        "200": {description: pcapng, content: {application/octet-stream: {}}}
        default: *error
  /v1/talkers:
    get:
      summary: Who has sent or received the most in the last five seconds
      parameters:
        - {name: by, in: query, schema: {enum: [source, destination, flow], default: source}, example: flow}
        - {name: count, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 20}}
      responses:
        "200":
          description: The most bytes first
          content:
            application/json:
              schema: {type: array, items: {required: [key, packets_per_second, bytes_per_second]}}
        default: *error
  /v1/backup:
    get:
      summary: All that is stored
      responses:
        "200": {description: A state file, content: {application/octet-stream: {}}}
        default: *error
  /v1/restore:
    post:
      summary: Replace all that is stored with a backup
      parameters: [*dry_run]
      requestBody: {content: {application/octet-stream: {}}}
      responses:
        "200":
          description: What it held, and after a dry run under "changes" a tally for each of those kinds, and under "resize" the flows' capacity if it would change
          content: {application/json: {schema: {required: [routes, flows, rules, neighbours]}}}
        default: *error

components:
  responses:
    Error:
      description: 400 wrong, 404 absent, 409 taken, 413 past a limit, 503 cannot store or too many clients
      content: {application/json: {schema: {required: [error], properties: {error: {type: string}}}}}
    Tally:
      description: What changed
      content:
        application/json:
          schema:
            required: [added, changed, removed, unchanged, skipped]
            properties:
              changes: {type: array, description: Of a dry run; the first 1000, items: {anyOf: [*route, *rule]}}

  schemas:
    File:
      required: [file]
      properties: {file: {type: string}}
    NextHop:
      type: object
      additionalProperties: false
      properties:
        via: {type: [string, "null"]}
        dev: {type: [string, "null"]}
        weight: {type: integer, minimum: 0, maximum: 65535, default: 1, description: 0 drains a path of a two-choice route}
        flows: {type: integer, readOnly: true, description: "Of a two-choice route: those pinned to this path"}
        onlink: {type: boolean}
    Route:
      type: object
      required: [prefix]
      additionalProperties: false
      properties:
        prefix: {type: string}
        type: {enum: [unicast, blackhole, unreachable, prohibit], default: unicast}
        nexthops: *nexthops
        mtu: {type: integer, minimum: 68, maximum: 65535, description: "Left out: only the port's holds"}
        balance: {enum: [hash, two-choice], default: hash}
        metric: {type: integer, default: 0}
        tag: {type: string, default: static}
        active: {type: boolean, readOnly: true, description: False if its ports have left the config}
        linkdown: {type: boolean, readOnly: true}
        change: &change {enum: [added, changed, removed], readOnly: true}
        update: {enum: [announce, withdraw], description: "In a load: overrides earlier records"}
        line: {type: integer}
    Flow:
      type: object
      required: [protocol, source, destination]
      additionalProperties: false
      properties:
        protocol: {type: [string, integer]}
        source: {type: string}
        source_port: {type: integer}
        destination: {type: string}
        destination_port: {type: integer}
        action: *action
        via: {type: string}
        dev: {type: [string, "null"]}
        onlink: {type: boolean}
        learned: {type: boolean, readOnly: true}
        iif: {type: string, readOnly: true}
        rule: {type: [integer, "null"], readOnly: true}
        line: {type: integer}
    Rule:
      type: object
      required: [priority, action]
      additionalProperties: false
      properties:
        priority: {type: integer}
        iif: {type: string, description: "A list has commas, as on the command line"}
        oif: {type: string}
        protocol: {type: [string, integer]}
        from: {type: string, description: "Prefixes, or @SET"}
        to: {type: string, description: "Prefixes, @SET or self"}
        sport: {type: [string, integer]}
        dport: {type: [string, integer]}
        dscp: {type: [integer, string]}
        tcp_flags: {type: string}
        icmp_type: {type: [integer, string]}
        icmp_code: {type: [integer, string]}
        length: {type: [string, integer]}
        ttl: {type: [string, integer]}
        fragment: {type: boolean}
        local: {type: boolean}
        state: {type: string, example: "established,related"}
        unless: {type: object, description: "As `not`, and they also hold for a packet that lacks the field"}
        not: {type: object, description: "The matches that are negated, as the fields above"}
        rate: {type: string, description: Of a limit, example: 10mbit}
        burst: {type: integer}
        per_source: {type: boolean}
        comment: {type: string}
        action: {enum: [accept, drop, reject, continue, via, limit], description: "A limit may have a `via` too"}
        verdict: {enum: [accept, drop, reject, continue], description: "After the actions via and limit. Left out, the rule continues."}
        notrack: {type: boolean}
        log: {type: boolean}
        via: {type: string}
        dev: {type: [string, "null"]}
        onlink: {type: boolean}
        packets: {type: integer, readOnly: true}
        bytes: {type: integer, readOnly: true}
        passed_packets: &of_limit {type: integer, readOnly: true, description: Of a limit}
        passed_bytes: *of_limit
        dropped_packets: *of_limit
        dropped_bytes: *of_limit
        active: {type: boolean, readOnly: true, description: Whether all its ports and its gateway are in the config}
        gone_ports: {type: array, items: {type: string}, readOnly: true}
        drops: {type: boolean, readOnly: true, description: "Its gateway is unusable, so what it steers is dropped"}
        change: *change
        line: {type: integer}
    Connection:
      required: [protocol, source, destination, state, expires]
      additionalProperties: false
      properties:
        protocol: {type: string}
        source: {type: string, example: "[2001:db8::7]:40000"}
        destination: {type: string}
        state: {enum: [new, established], description: Established once it has been answered}
        expires: {type: integer, description: Seconds left if it stays idle}
        tcp_state: {enum: [syn_sent, syn_sent2, syn_recv, established, fin_wait, close_wait, last_ack, time_wait, close]}
        icmp_id: {type: integer}
    Neighbour:
      type: object
      required: [address]
      additionalProperties: false
      properties:
        address: {type: string}
        dev: {type: string}
        lladdr: {type: [string, "null"]}
        state: {enum: [incomplete, reachable, stale, probe, failed, permanent, inactive, unknown], readOnly: true}
    Port:
      required: [name, link, enabled, mac, mtu, addresses]
      properties:
        link: {enum: [up, down]}
        card:
          description: What was chosen for a PCI card; cards.md explains it
          required: [megabits, steering, descriptors, receive_mtu, scatter, multicast, vlan_filter,
                     link_interrupts, buffer_node, idle_sleep_us]
          properties:
            steering: {enum: [none, device, rss, symmetric-rss]}
            multicast: {enum: [all, listed, promiscuous, unfiltered, none]}
        addresses: {type: array, items: {type: string}}
        bond: {description: Of a member, type: string}
        mode: {description: Of a bond, enum: [lacp, active-backup]}
        members:
          items:
            required: [name, state, partner]
            properties:
              state: {enum: [down, standby, negotiating, active]}
              partner: {description: Its system's MAC address, type: [string, "null"]}
    Stats:
      required: [version, vectors, huge_pages, durable, healthy, uptime_seconds, ports, drops, local,
                 workers, routes, flows, connections, pins, sets, next_hop_groups, rules, neighbours, transactions, memory]
      properties:
        ports:
          additionalProperties:
            required: [up, rx_packets, rx_bytes, rx_missed, tx_packets, tx_bytes, resets, driver, shed]
            properties:
              driver: {description: The driver's own counters, additionalProperties: {type: integer}}
              shed: {description: By the classes of host.md, additionalProperties: {type: integer}}
              members: {description: "Of a bond: for each member and each state, whether it is in that"}
        drops: {additionalProperties: {type: integer}}
        local: {required: [delivered, originated, fragmented]}
        workers: {items: {required: [cpu, packets, busy_seconds, idle_seconds]}}
        routes: {required: [ipv4, ipv6], additionalProperties: {required: [count, lookup_bytes, tags]}}
        flows:
          required: [ipv4, ipv6]
          additionalProperties:
            required: [count, configured, learned, capacity, slots, load, bytes, hits, misses, most_moves, stash]
        connections:
          required: [tracking, count, opened, refused, evicted, expired, waiting_packets, families]
          properties: {families: {required: [ipv4, ipv6], additionalProperties: {required: [count, capacity, bytes]}}}
        pins:
          required: [families, hashed_packets, paths]
          properties: {paths: {description: "Flows, by port and then by gateway or `link`"}}
        sets: {additionalProperties: {required: [count, bytes]}}
        rules: {required: [count, bytes, inactive, commented, skipped_log_lines]}
        sflow: {required: [samples, lost_samples, datagrams]}
        neighbours: {required: [count, capacity, pinned, silent, held_packets, states]}
        memory: {required: [resident_bytes, spare_bytes, refusals, buffers, free_buffers]}
