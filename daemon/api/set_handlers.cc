// Named sets of prefixes.
#include "daemon/api/support.h"
#include "daemon/tables/set_change.h"

namespace roost::api {
namespace {

using Aim = SetChange::Aim;

StatusOr<std::string> SetNameOf(const Exchange& exchange) {
  std::string name = exchange.target().Get("name");
  if (name.empty()) return Invalid("the parameter 'name' is missing");
  RETURN_IF_ERROR(CheckName(name, "the set"));
  return name;
}

// In seconds, rounded up.
std::string TimeLeft(Expiry expiry, Expiry now) {
  return expiry == kNever ? "null"
                          : std::to_string((std::max<Expiry>(0, expiry - now) + 999) / 1000);
}

// A line is a prefix as a string, or a record with one. `expiry` is what each gets. Gives the first
// few for the log, unless they are a file's.
Task<StatusOr<std::string>> StageEntries(Exchange& exchange, SetChange& change, Expiry expiry) {
  constexpr size_t kMostNamed = 4;
  std::string named;
  size_t count = 0;
  const auto stage = [&](std::string_view text, bool withdraws) {
    ASSIGN_OR_RETURN(const IpPrefix prefix, ParsePrefix(text));
    if (++count <= kMostNamed + 1) named += count <= kMostNamed ? " " + ToString(prefix) : " ...";
    return change.Stage(prefix, withdraws ? kNotThere : expiry);
  };
  const auto take_record = [&](const Json& record, Origin /*origin*/) {
    if (record.is_string()) return stage(record.get_ref<const std::string&>(), false);
    JsonFields fields(record, {"prefix", "withdraw", "expires", "line"});
    fields.Require({"prefix"});
    const std::string prefix = fields.Text("prefix").value_or("");
    const bool withdraws = fields.Flag("withdraw");
    RETURN_IF_ERROR(fields.status());
    return stage(prefix, withdraws);
  };
  const auto take = [&](std::string_view line, uint32_t number) {
    // A list of millions is plain strings, which need no parser.
    const bool is_plain = line.size() > 2 && line.starts_with('"') && line.ends_with('"') &&
                          stage(line.substr(1, line.size() - 2), false).ok();
    return is_plain ? OkStatus() : StageLine(change, line, number, take_record);
  };
  CO_RETURN_IF_ERROR(co_await exchange.ReadLines(take));
  co_return change.sources.empty() ? named : "";
}

template <typename Family>
Task<> ListEntries(Exchange& exchange, const PrefixSet<Family>& prefixes) {
  for (std::optional next = Prefix<Family>{}; next;) {
    const Expiry now = ExpiryNow();
    std::string out;
    next = prefixes.ListSome(*next, 2 * kRecordsPerChunk, [&](const auto& prefix, Expiry expiry) {
      out += fmt::format("{{\"prefix\":\"{}\",\"expires\":{}}}\n", IpPrefix(prefix),
                         TimeLeft(expiry, now));
    });
    if (!co_await exchange.Write(out)) co_return;
  }
}

template <typename Family>
std::string LookUp(const PrefixSet<Family>& prefixes, const Address<Family>& address) {
  // Whether it is in comes from the workers' own table.
  const std::optional<Prefix<Family>> longest =
      prefixes.Read().Contains(address.number()) ? prefixes.LongestMatch(address) : std::nullopt;
  return fmt::format("{{\"address\":\"{}\",\"prefix\":{},\"expires\":{}}}\n", IpAddress(address),
                     longest ? fmt::format("\"{}\"", IpPrefix(*longest)) : "null",
                     TimeLeft(longest ? prefixes.Find(*longest) : kNever, ExpiryNow()));
}

Task<Status> ChangeWhole(Appliance& appliance, Exchange& exchange, Aim aim) {
  CO_ASSIGN_OR_RETURN(const std::string name, SetNameOf(exchange));
  SetChange change(appliance.sets, {.replace = true});
  CO_RETURN_IF_ERROR(change.Open(name, aim));
  const std::string what =
      fmt::format("set {} {}", aim == Aim::kDestroy ? "destroy" : "flush", name);
  co_return co_await Commit(appliance, exchange, change, what);
}

}  // namespace

Task<Status> GetSets(Appliance& appliance, Exchange& exchange) {
  std::string out;
  for (const std::shared_ptr<NamedSet>& set : appliance.sets.All()) {
    Json json;
    json["name"] = set->name;
    json["count"] = set->size();
    json["ipv4"] = set->v4.size();
    json["ipv6"] = set->v6.size();
    json["rules"] = appliance.sets.UsersOf(*set);
    out += Dump(json) + "\n";
    co_await appliance.loop.Step(Pacer::kMany);
  }
  co_await exchange.Respond(200, kLinesType, std::move(out));
  co_return OkStatus();
}

Task<Status> GetSetEntries(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const std::string name, SetNameOf(exchange));
  CO_ASSIGN_OR_RETURN(const std::shared_ptr<NamedSet> set, appliance.sets.Find(name));
  co_await exchange.Begin(kLinesType);
  co_await ListEntries(exchange, set->v4);
  co_await ListEntries(exchange, set->v6);
  co_return OkStatus();
}

Task<Status> LoadSet(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const std::string name, SetNameOf(exchange));
  CO_ASSIGN_OR_RETURN(const LoadFlags flags, LoadFlags::Parse(exchange.target()));
  int64_t seconds = 0;
  if (exchange.target().parameters.contains("timeout")) {
    CO_ASSIGN_OR_RETURN(seconds, ParseDuration(exchange.target().Get("timeout")));
  }
  SetChange change(appliance.sets, {.replace = flags.replace, .listed = flags.listed()});
  CO_RETURN_IF_ERROR(change.Open(name, Aim::kMake));
  CO_ASSIGN_OR_RETURN(const std::string named,
                      co_await StageEntries(exchange, change, SetChange::After(seconds)));
  const std::string what =
      fmt::format("set {} {}{}{}", change.sources.empty() ? "add" : "load", name, named,
                  seconds == 0 ? "" : " timeout " + FormatDuration(seconds));
  co_return co_await CommitLoad(appliance, exchange, change, flags, what);
}

Task<Status> DeleteSetEntries(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const std::string name, SetNameOf(exchange));
  SetChange change(appliance.sets, {});
  CO_RETURN_IF_ERROR(change.Open(name, Aim::kAlter));
  CO_ASSIGN_OR_RETURN(const std::string named, co_await StageEntries(exchange, change, kNotThere));
  const std::string what = fmt::format("set del {}{}", name, named);
  co_return co_await Commit(appliance, exchange, change, what);
}

Task<Status> FlushSet(Appliance& appliance, Exchange& exchange) {
  return ChangeWhole(appliance, exchange, Aim::kAlter);
}

Task<Status> DestroySet(Appliance& appliance, Exchange& exchange) {
  return ChangeWhole(appliance, exchange, Aim::kDestroy);
}

Task<Status> LookUpInSet(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const std::string name, SetNameOf(exchange));
  CO_ASSIGN_OR_RETURN(const std::shared_ptr<NamedSet> set, appliance.sets.Find(name));
  const auto answer = [&](const IpAddress& address, std::string& out) {
    out +=
        address.is_v6() ? LookUp(set->v6, address.As<Ipv6>()) : LookUp(set->v4, address.As<Ipv4>());
  };
  co_return co_await AnswerAddresses(exchange, answer);
}

}  // namespace roost::api
