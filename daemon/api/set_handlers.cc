// Named sets of prefixes.
#include <absl/strings/str_split.h>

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

// Reads a request's entries. A line is a prefix as a string, or a record with one.
class Entries {
 public:
  Entries(SetChange& change, Expiry expiry) : change_(change), expiry_(expiry) {}

  Status TakeExceptions(const std::string& list) {
    for (const absl::string_view item : absl::StrSplit(list, ',', absl::SkipEmpty())) {
      ASSIGN_OR_RETURN(const IpPrefix hole, ParsePrefix({item.data(), item.size()}));
      holes_.push_back(Unmapped(hole));
    }
    return OkStatus();
  }

  Task<Status> Stage(Exchange& exchange) {
    const auto take_record = [&](const Json& record, Origin /*origin*/) { return Take(record); };
    const auto take = [&](std::string_view line, uint32_t number) {
      // A list of millions is plain strings, which need no parser.
      const bool is_plain = line.size() > 2 && line.starts_with('"') && line.ends_with('"') &&
                            Take(line.substr(1, line.size() - 2), expiry_).ok();
      return is_plain ? OkStatus() : StageLine(change_, line, number, take_record);
    };
    co_return co_await exchange.ReadLines(take);
  }

  // The first few, for the log, unless they are a file's.
  std::string Named() const {
    constexpr size_t kMostNamed = 4;
    if (!change_.sources.empty() || first.empty()) return "";
    return fmt::format(" {}{}",
                       fmt::join(std::span(first).first(std::min(first.size(), kMostNamed)), " "),
                       first.size() > kMostNamed ? " ..." : "");
  }

  bool takes_everybody = true;
  std::vector<IpPrefix> first;  // Up to kMostListedChanges.

 private:
  Status Take(const Json& record) {
    if (record.is_string()) return Take(record.get_ref<const std::string&>(), expiry_);
    JsonFields fields(record, {"prefix", "withdraw", "expires", "line"});
    fields.Require({"prefix"});
    const std::string prefix = fields.Text("prefix").value_or("");
    Expiry expiry = fields.Flag("withdraw") ? kNotThere : expiry_;
    constexpr uint64_t kMostSeconds = uint64_t{1} << 40;
    // A listing rounds up, so it gives 0 only for an entry that is just going.
    if (const auto seconds = fields.Number("expires", 0, kMostSeconds);
        seconds && expiry != kNotThere)
      expiry = SetChange::After(std::max<int64_t>(1, static_cast<int64_t>(*seconds)));
    RETURN_IF_ERROR(fields.status());
    return Take(prefix, expiry);
  }

  Status Take(std::string_view text, Expiry expiry) {
    ASSIGN_OR_RETURN(IpPrefix prefix, ParseSetEntry(text));
    if (prefix.length == 0 && expiry != kNotThere && !takes_everybody)
      return Invalid("{} holds everybody; if that is meant, give --force", prefix);
    if (first.size() < kMostListedChanges) first.push_back(prefix);
    pieces_.clear();
    AppendExcept(prefix, holes_, pieces_);
    for (const IpPrefix& piece : pieces_) RETURN_IF_ERROR(change_.Stage(piece, expiry));
    return OkStatus();
  }

  SetChange& change_;
  Expiry expiry_;  // Of an entry that names none.
  std::vector<IpPrefix> holes_;
  std::vector<IpPrefix> pieces_;
};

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
  auto users = appliance.sets.Users();
  for (const std::shared_ptr<NamedSet>& set : appliance.sets.All()) {
    Json json;
    json["name"] = set->name;
    json["count"] = set->size();
    json["ipv4"] = set->v4.size();
    json["ipv6"] = set->v6.size();
    json["rules"] = users[set.get()];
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
  if (ParsePrefix(name).ok() && !appliance.sets.Find(name).ok())
    co_return Invalid("{} is an address, and cannot name a set", Quote(name));
  Entries entries(change, SetChange::After(seconds));
  CO_ASSIGN_OR_RETURN(entries.takes_everybody, exchange.target().Flag("force"));
  CO_RETURN_IF_ERROR(At("except", entries.TakeExceptions(exchange.target().Get("except"))));
  CO_RETURN_IF_ERROR(co_await entries.Stage(exchange));
  const std::string what =
      fmt::format("set {} {}{}{}", change.sources.empty() ? "add" : "load", name, entries.Named(),
                  seconds == 0 ? "" : " timeout " + FormatDuration(seconds));
  co_return co_await CommitLoad(appliance, exchange, change, flags, what);
}

Task<Status> DeleteSetEntries(Appliance& appliance, Exchange& exchange) {
  CO_ASSIGN_OR_RETURN(const std::string name, SetNameOf(exchange));
  SetChange change(appliance.sets, {});
  CO_RETURN_IF_ERROR(change.Open(name, Aim::kAlter));
  Entries entries(change, kNotThere);
  CO_RETURN_IF_ERROR(co_await entries.Stage(exchange));
  const std::string what = fmt::format("set del {}{}", name, entries.Named());
  CO_ASSIGN_OR_RETURN(Json answer, co_await RunAndLog(appliance, exchange, change, what));
  const std::shared_ptr<const NamedSet> set = appliance.sets.Take(name);
  for (const IpPrefix& prefix : entries.first) {
    WithFamily(prefix.is_v6(), [&](auto family) {
      if (const auto wider = (*set)[family].LongestMatch(prefix.address.As(family), prefix.length))
        answer["still_in"][ToString(prefix)] = ToString(IpPrefix(*wider));
    });
  }
  co_return co_await Reply(exchange, answer);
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
