// roostctl's grammar and help.
#include "lib/formats/rules/match_syntax.h"
#include "tools/ctl/commands.h"

namespace roost::ctl {
namespace {

constexpr std::string_view kRoute =
    "[blackhole|unreachable|prohibit] PREFIX|default [via GW] [dev PORT] [onlink]\n"
    "[nexthop via GW [dev PORT] [weight N]]... [metric N] [tag NAME] [mtu N]\n[balance "
    "hash|two-choice]";
constexpr std::string_view kRouteDetails =
    R"(A route is known by its prefix, its tag (static) and its metric (0).

  roostctl route add 203.0.113.0/24 via 192.0.2.9
  roostctl route add default via fe80::1 dev wan        # IPv6
  roostctl route add default via inet6 fe80::1 dev wan  # IPv4, through an IPv6 gateway
  roostctl route add 10.0.0.0/8 nexthop via 192.0.2.9 weight 3 nexthop via 192.0.2.10
  roostctl route add 10.9.0.1 nexthop via 192.0.2.9 nexthop via 192.0.2.10 balance two-choice)";
const std::string kRule = fmt::format(
    "PRIORITY {}\n[LIMIT] [via GW] accept|drop|reject|continue\n"
    "[notrack] [log] [comment TEXT]",
    MatchSynopsis());
constexpr std::string_view kRuleDetails =
    R"(Rules are tried from the lowest priority on, until one accepts, drops or rejects. A packet that none
decides is accepted. `limit` drops what is over its rate and `via` chooses the gateway; with no verdict
after them, the packet goes on. `not` before a match negates it, and `unless` also matches what lacks its field.
A LIMIT is `limit RATE [burst N] [per-source]`, and a RATE is 1000pps, or in kbit, mbit or gbit.
A STATE is new, established, related or invalid; while some rule asks for one, whatever passes
without notrack opens a connection.

  roostctl rule add 10 from @blocked drop comment 'the block list'
  roostctl rule add 20 state established,related accept
  roostctl rule add 30 iif wan to self proto tcp dport 22,179 limit 10pps burst 20 per-source accept
  roostctl rule add 40 not iif wan from 10.9.0.0/16 via 192.0.2.10 continue)";
constexpr std::string_view kConnections = "[proto P] [from PREFIX] [to PREFIX]";
constexpr std::string_view kTuple = "PROTO SRC:PORT DST:PORT";

constexpr Option kReplace = {"--replace", "",
                             "Remove what the files do not hold, in the same atomic step"};
constexpr Option kDryRun = {"--dry-run", "", "Show what would change, and change nothing"};
constexpr Option kAllowEmpty = {"--allow-empty", "", "Let --replace leave nothing"};
constexpr Option kPeer = {"--peer", "PEER",
                          "Take only this address's or AS's routes from MRT or bgpdump"};
constexpr Option kColumn = {"--column", "NAME|N",
                            "The column of a table, or the key in JSON, that holds the prefixes"};
constexpr Option kTimeout = {"--timeout", "DURATION", "Each entry expires after so long"};
constexpr Option kWait = {"--wait", "DURATION", "Keep trying for so long while the daemon is away"};
constexpr Option kExcept = {"--except", "PREFIX,...", "Leave these addresses out", true};
constexpr Option kForce = {"--force", "", "Take a list that holds all addresses"};

std::vector<Command> RouteCommands() {
  return {
      {"route add", kRoute, "Add a route", AddRoute, {}, kRouteDetails},
      {"route replace",
       kRoute,
       "Add a route, or change the one that is there",
       ReplaceRoute,
       {},
       kRouteDetails},
      {"route del",
       kRoute,
       "Delete a route",
       DeleteRoute,
       {},
       "Next hops may be left out. For IPv6, write the default route as ::/0."},
      {"route show",
       "[PREFIX]",
       "List routes, as `route load` reads them back",
       ShowRoutes,
       {{"--tag", "NAME", "Only this tag's"}}},
      {"route get",
       "[ADDRESS...]",
       "Look addresses up in the workers' own table",
       GetRoutes,
       {{"--file", "FILE", "Addresses, one to a line"}}},
      {"route load",
       "FILE...",
       "Load routes, all or none",
       LoadRoutes,
       {{"--via", "GW", "The next hop of every unicast route; one for each family", true},
        {"--blackhole", "", "Make every unicast route a blackhole"},
        {"--tag", "NAME", "The tag of every route"},
        kPeer,
        kColumn,
        kReplace,
        kDryRun,
        kAllowEmpty},
       R"(A FILE is a prefix list, CSV, JSON, MRT, a registry's delegations, or the output of `ip route`,
`route show`, `birdc show route`, `bgpdump -m` or `ipset save`; plain or under gzip, bzip2, xz or
zstd. "-" is standard input. A link-local gateway is written fe80::1%wan, and one for IPv4 routes
'inet6 fe80::1%wan'.

  roostctl route load full.txt.xz --via 192.0.2.9 --via 2001:db8:1::9 --tag transit --replace
  ip route | roostctl route load -)"},
      {"route flush",
       "",
       "Delete all routes of the tag that --tag names",
       FlushRoutes,
       {{"--tag", "NAME", "Required. Routes that name none have the tag 'static'"}}},
  };
}

std::vector<Command> PolicyCommands() {
  return {
      {"flow add",
       "PROTO SRC:PORT DST:PORT accept|drop|reject|via GW",
       "Decide one flow, before any rule",
       AddFlow,
       {},
       "  roostctl flow add tcp 192.0.2.7:40000 198.51.100.9:443 drop\n"
       "  roostctl flow add udp [2001:db8::7]:53 [2001:db8:2::9]:53 via 2001:db8::1\n"
       "  roostctl flow add icmp 192.0.2.7 198.51.100.9 reject"},
      {"flow del", kTuple, "Delete a flow", DeleteFlow},
      {"flow get", kTuple, "Show one flow", GetFlow},
      {"flow show", "", "List configured and learned flows", ShowFlows},
      {"flow load",
       "FILE...",
       "Load flows, all or none",
       LoadFlows,
       {},
       "A line is what follows `flow add`."},
      {"flow flush", "", "Delete all flows", FlushFlows},
      {"flow resize", "N", "Change the capacity of each family, under traffic", ResizeFlows},
      {"rule add", kRule, "Add a rule", AddRule, {}, kRuleDetails},
      {"rule replace",
       kRule,
       "Add a rule, or change the one of that priority in one step",
       ReplaceRule,
       {},
       kRuleDetails},
      {"rule flush", "", "Delete all rules, so that everything is accepted", FlushRules},
      {"rule del", "PRIORITY", "Delete a rule", DeleteRule},
      {"rule show", "", "List the rules with their counters, as `rule load` reads them back",
       ShowRules},
      {"rule load",
       "FILE...",
       "Load rules, all or none",
       LoadRules,
       {{"--action", "ACTION", "The action of every rule; ClassBench rules otherwise accept"},
        kReplace,
        kDryRun,
        kAllowEmpty},
       "A line is what follows `rule add`, or a ClassBench rule; the nth of those has priority n."},
      {"conn show", kConnections, "List connections, as their openers sent them", ShowConnections},
      {"conn del",
       kConnections,
       "Delete the connections that `conn show` would list",
       DeleteConnections,
       {},
       "A side that the rules permit opens one again with its next packet. To cut it, add a drop."},
      {"conn flush", "", "Delete all connections", FlushConnections},
      {"explain",
       "PROTO SRC:PORT DST:PORT [iif PORT] [dscp N] [tcp-flags SET] [icmp-type N]\n[icmp-code N] "
       "[icmp-id N] [length N] [ttl N] [state STATE] [fragment]",
       "Show a packet's whole way",
       Explain,
       {},
       "Unless told otherwise, the packet arrives on the port that leads to its source, and is "
       "an\necho request, the next TCP packet that its connection expects, or a SYN."},
      {"classify",
       "FILE",
       "Give the rules' verdict for each packet of a capture or a ClassBench trace",
       Classify,
       {{"--iif", "PORT", "The port on which they arrive; otherwise no rule with iif matches"},
        {"--iif-by-route", "", "Each arrives on the port that leads to its source"},
        {"--summary", "", "Print only the count by rule"}}},
  };
}

std::vector<Command> SetCommands() {
  return {
      {"set add",
       "NAME [PREFIX...] [timeout DURATION]",
       "Add entries, and make the set if there is none",
       AddToSet,
       {kTimeout, kWait},
       "A DURATION is seconds, or as in 10m, 1h30m and 7d; 0 and -1 are for ever. Adding an entry "
       "again\n"
       "sets its timeout anew.\n\n"
       "  roostctl set add banned 203.0.113.7 2001:db8:bad::/48 timeout 10m\n"
       "  roostctl rule add 5 from @banned drop"},
      {"set del",
       "NAME PREFIX...",
       "Delete entries, whether they are there or not",
       DeleteFromSet,
       {kWait}},
      {"set show", "[NAME]", "List the sets, or the entries of one", ShowSets},
      {"set test", "NAME ADDRESS...", "Show the longest entry that holds each address", TestSet},
      {"set load",
       "NAME FILE...",
       "Load entries, all or none, and make the set if there is none",
       LoadSet,
       {kTimeout, kExcept, kForce, kPeer, kColumn, kReplace, kDryRun, kAllowEmpty},
       "A FILE is any that `route load` reads, and only its prefixes count. An entry keeps a "
       "timeout\nthat `ipset save` or `set show` has given it."},
      {"set flush", "NAME", "Delete all entries of a set", FlushSet},
      {"set destroy", "NAME", "Delete a set that no rule names", DestroySet},
  };
}

std::vector<Command> OtherCommands() {
  return {
      {"neigh add", "ADDRESS lladdr MAC dev PORT", "Add or change a static neighbour",
       AddNeighbour},
      {"neigh del", "ADDRESS [dev PORT]", "Delete a neighbour, static or learned", DeleteNeighbour},
      {"neigh show", "", "List neighbours", ShowNeighbours},
      {"port show", "", "List ports, bonds and VLANs", ShowPorts},
      {"port set", "PORT up|down", "Take a port out of service or back in, until the next start",
       SetPort},
      {"reload", "", "Read the config again, and say what changed and what needs a restart",
       Reload},
      {"stats",
       "",
       "Show counters and table sizes",
       ShowStats,
       {{"--driver", "", "Also the drivers' own counters that are not zero"}}},
      {"top",
       "",
       "Watch rates, drops, worker load, table fill and talkers",
       Top,
       {{"-i,--interval", "SECONDS", "Between frames (1)"},
        {"-c,--count", "N", "Stop after this many frames"}}},
      {"ping",
       "ADDRESS [dev PORT]",
       "Send echo requests from the appliance",
       Ping,
       {{"-c,--count", "N", "How many (3)"},
        {"-i,--interval", "SECONDS", "Between them (1)"},
        {"-W,--timeout", "SECONDS", "To wait for each answer (1)"},
        {"-s,--size", "BYTES", "Of their data (56)"},
        {"-t,--ttl", "N", "Their hop limit (64)"}}},
      {"talkers",
       "",
       "List who has sent or received the most in the last five seconds",
       ShowTalkers,
       {{"--by", "KIND", "source, destination or flow (source)"},
        {"-c,--count", "N", "How many (20)"}}},
      {"capture",
       "[PORT] [FILTER...]",
       "Write frames as pcapng; on a terminal, a line for each",
       CapturePort,
       {{"--dropped", "", "Only those that are dropped, each with its reason and rule"},
        {"-w,--write", "FILE", "Where to (standard output)"},
        {"--text", "", "Write lines into a pipe or a file too"},
        {"-c,--count", "N", "Stop after this many frames"},
        {"-f,--filter", "FILTER", "In tcpdump's language; or give it as words"}},
       "  roostctl capture --dropped host 192.0.2.7\n  roostctl capture wan -c 100 tcp port 179 | "
       "tcpdump -nr -"},
      {"backup", "FILE", "Save the routes, rules, sets, flows and static neighbours", Backup},
      {"restore",
       "FILE",
       "Replace all of them with a backup's, in one transaction",
       Restore,
       {kDryRun}},
  };
}

}  // namespace
}  // namespace roost::ctl

int main(int argc, char** argv) {
  namespace ctl = roost::ctl;
  roost::Program program = {
      "roostctl",
      "Push routes, flows, rules and sets to roostd, and watch it",
      "Exit status: 0 done, 1 refused, 2 wrong usage, 3 daemon not reachable.",
      {{"--socket", "PATH", "The daemon's socket ($ROOST_SOCKET, or /run/roost/roost.sock)"},
       {"--json", "", "Print one JSON value"}}};
  for (const auto& commands :
       {ctl::RouteCommands(), ctl::PolicyCommands(), ctl::SetCommands(), ctl::OtherCommands()}) {
    program.commands.insert(program.commands.end(), commands.begin(), commands.end());
  }
  program.suggest = ctl::SuggestNames;
  return roost::RunProgram(program, argc, argv);
}
