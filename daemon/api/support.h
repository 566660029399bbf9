// What the handlers share.
#pragma once

#include <climits>

#include "daemon/api/handlers.h"
#include "daemon/base/requester.h"
#include "daemon/control/appliance.h"
#include "lib/base/text.h"
#include "lib/formats/json.h"

namespace roost::api {

// A dry run lists this many of its changes.
inline constexpr size_t kMostListedChanges = 1000;

// A listing pauses after this many records.
inline constexpr size_t kRecordsPerChunk = 512;

// Or after this many bytes, where a record can be long.
inline constexpr size_t kBytesPerChunk = size_t{64} << 10;

inline Task<StatusOr<Json>> ReadJson(Exchange& exchange,
                                     size_t longest = Exchange::kLongestRecord) {
  CO_ASSIGN_OR_RETURN(const std::string body, co_await exchange.ReadBody(longest));
  co_return ParseJson(body);
}

inline Task<Status> Reply(Exchange& exchange, const Json& json) {
  co_await exchange.Respond(200, kJsonType, Dump(json) + "\n");
  co_return OkStatus();
}

inline Json TallyJson(const Tally& tally) {
  return {{"added", tally.added},
          {"changed", tally.changed},
          {"removed", tally.removed},
          {"unchanged", tally.unchanged},
          {"skipped", 0}};
}

inline Status AtLine(uint32_t number, const Status& status) {
  return status.ok() ? status : At(fmt::format("line {}", number), status);
}

// For a balanced route, adds the flows on each path to its JSON.
void AddFlowsOnPaths(const PinnedPaths& pins, const Target& target, Json& route);

Json NeighbourJson(const Appliance& appliance, const Neighbours::Key& key);

template <typename Family>
Json ConnectionJson(const track::Connection<Family>& connection, const track::Moment& moment);

// Reads addresses, a JSON string to a line, and answers with what answer(address, out) appends for
// each. `out` is empty at the start and after each pause.
Task<Status> AnswerAddresses(Exchange& exchange,
                             absl::FunctionRef<void(const IpAddress&, std::string&)> answer);

// Runs the change, logs it, and gives its tally. `what` is as roostctl's command would be.
inline Task<StatusOr<Json>> RunAndLog(Appliance& appliance, Exchange& exchange, Change& change,
                                      std::string what) {
  constexpr size_t kLongestLogged = 600;
  if (what.size() > kLongestLogged) what = Escape(what.substr(0, kLongestLogged)) + "...";
  CO_RETURN_IF_ERROR(co_await appliance.transactions.Run(change));
  LogChange(what, ToString(change.tally()), exchange.requester());
  co_return TallyJson(change.tally());
}

// The same, and answers with that.
inline Task<Status> Commit(Appliance& appliance, Exchange& exchange, Change& change,
                           std::string what) {
  CO_ASSIGN_OR_RETURN(const Json tally, co_await RunAndLog(appliance, exchange, change, what));
  co_return co_await Reply(exchange, tally);
}

// A load's parameters.
struct LoadFlags {
  static StatusOr<LoadFlags> Parse(const RequestTarget& target) {
    LoadFlags flags{};
    ASSIGN_OR_RETURN(flags.replace, target.Flag("replace"));
    ASSIGN_OR_RETURN(flags.dry_run, target.Flag("dry_run"));
    ASSIGN_OR_RETURN(flags.allow_empty, target.Flag("allow_empty"));
    return flags;
  }

  size_t listed() const { return dry_run ? kMostListedChanges : 0; }

  bool replace;
  bool dry_run;
  bool allow_empty;
};

// The same for a load, which may be a dry run.
template <typename Load>
Task<Status> CommitLoad(Appliance& appliance, Exchange& exchange, Load& load, LoadFlags flags,
                        std::string what) {
  if (flags.replace && load.empty() && !flags.allow_empty) {
    co_return Invalid(
        "the load is empty, so replacing would remove everything; allow_empty permits that");
  }
  for (const std::string& source : load.sources) what += " " + source;
  if (flags.replace) what += " --replace";
  if (!flags.dry_run) co_return co_await Commit(appliance, exchange, load, what);
  CO_RETURN_IF_ERROR(co_await appliance.transactions.Run(load, Transactions::Mode::kDryRun));
  Json answer = TallyJson(load.tally());
  answer["changes"] = Json::array();
  for (const auto& [subject, kind] : load.differences()) {
    answer["changes"].emplace_back(ToJson(subject))["change"] = kind;
  }
  co_return co_await Reply(exchange, answer);
}

// Reads one line of a load. A record may give its "line" in a file, which a record of the form
// {"file": NAME} has named before it. Errors name that place. Calls stage(record, origin).
template <typename Stage>
Status StageLine(Change& change, std::string_view text, uint32_t number, const Stage& stage) {
  constexpr size_t kMostFiles = 4096;
  Origin origin = {number};
  const Status status = [&] {
    ASSIGN_OR_RETURN(const Json record, ParseJson(text));
    if (record.is_object() && record.size() == 1 && record.contains("file") &&
        record["file"].is_string()) {
      change.sources.push_back(Escape(record["file"].get<std::string>().substr(0, PATH_MAX)));
      return change.sources.size() <= kMostFiles
                 ? OkStatus()
                 : Exhausted("a load has at most {} files", kMostFiles);
    }
    if (record.is_object() && record.contains("line") && record["line"].is_number_unsigned()) {
      origin = change.OriginOf(record["line"].get<uint32_t>());
    }
    return stage(record, origin);
  }();
  return status.ok() ? status : At(change.Describe(origin), status);
}

}  // namespace roost::api
