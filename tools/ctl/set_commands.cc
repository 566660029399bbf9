#include <chrono>
#include <thread>

#include "tools/ctl/prefix_load.h"

namespace roost::ctl {
namespace {

bool HasSet(const Arguments& arguments, std::string_view name) {
  const auto nothing = [](std::string& out) {
    out = "\n";
    return false;
  };
  const auto ignore = [](std::string_view /*answer*/) { return OkStatus(); };
  return Connect(arguments)
      .Stream("POST", Url("/v1/sets/lookup").With("name", name), nothing, ignore)
      .ok();
}

// The first word names the set, with or without the sign that rules give it.
StatusOr<Url> SetUrl(const Arguments& arguments, Url url) {
  std::string_view name = arguments.words[0];
  if (name.starts_with('@')) name.remove_prefix(1);
  if (ParsePrefix(name).ok() && !HasSet(arguments, name))
    return Ungrammatical("{} is an address; the set's name comes first", Quote(name));
  RETURN_IF_ERROR(CheckName(name, "the set"));
  return url.With("name", name);
}

StatusOr<Url> OnlySetUrl(const Arguments& arguments, const Url& url) {
  if (arguments.words.size() > 1)
    return Ungrammatical("unexpected word {}", Quote(arguments.words[1]));
  return SetUrl(arguments, url);
}

// What follows the name.
std::string LineAfterName(const Arguments& arguments) {
  return fmt::format("{}", fmt::join(std::span(arguments.words).subspan(1), " "));
}

// To send them twice does no harm, so with --wait they are sent until the daemon is there.
Status SendEntries(const Arguments& arguments, const char* method, const Url& url,
                   const std::string& body) {
  ASSIGN_OR_RETURN(const int64_t seconds, ParseDuration(arguments.Get("--wait", "0")));
  const auto end = std::chrono::steady_clock::now() +
                   std::chrono::seconds(std::min<int64_t>(seconds, INT32_MAX));
  const auto send = [&] {
    return Connect(arguments).Upload(method, url, [&](std::string& out) {
      out = body;
      return false;
    });
  };
  StatusOr<Json> tally = send();
  while (tally.status().code() == StatusCode::kUnavailable &&
         std::chrono::steady_clock::now() < end) {
    std::this_thread::sleep_for(std::chrono::milliseconds(200));
    tally = send();
  }
  RETURN_IF_ERROR(tally.status());
  if (arguments.json()) fmt::print("{}\n", Dump(*tally));
  const Json still_in = tally->value("still_in", Json::object());
  for (const auto& [entry, wider] : still_in.items())
    fmt::print(stderr, "roostctl: {} is still in the set, as part of {}\n", entry, TextOf(wider));
  return OkStatus();
}

// The time is a remark, which `set load` reads and other programs pass over.
std::string WithTimeLeft(const std::string& text, const Json& entry) {
  const Json& left = entry.at("expires");
  return left.is_null()
             ? text
             : fmt::format("{}  # expires in {}", text, FormatDuration(left.get<int64_t>()));
}

StatusOr<std::string> FormatSet(const Json& set) {
  const std::vector<uint32_t> rules = set.at("rules");
  return fmt::format(
      "{:<24} {:>10} IPv4 {:>10} IPv6  {}", TextOf(set.at("name")),
      WithCommas(set.at("ipv4").get<uint64_t>()), WithCommas(set.at("ipv6").get<uint64_t>()),
      rules.empty() ? "in no rule" : fmt::format("in rule {}", fmt::join(rules, ", ")));
}

}  // namespace

Status AddToSet(const Arguments& arguments) {
  ASSIGN_OR_RETURN(Url url, SetUrl(arguments, "/v1/sets/load"));
  const std::string line = LineAfterName(arguments);
  std::string timeout = arguments.Get("--timeout");
  std::string body;
  for (Words words(line); !words.done();) {
    if (!words.Accept("timeout")) {
      ASSIGN_OR_RETURN(const IpPrefix prefix, ParseSetEntry(words.Next()));
      body += fmt::format("\"{}\"\n", prefix);
    } else if (timeout.empty()) {
      ASSIGN_OR_RETURN(timeout, words.Expect("the duration after 'timeout'"));
    } else {
      return Ungrammatical("'timeout' is given twice");
    }
  }
  if (!timeout.empty() || arguments.Has("--timeout")) {
    RETURN_IF_ERROR(ParseDuration(timeout).status());
    if (body.empty()) return Ungrammatical("a timeout is an entry's, and no prefix is given");
  }
  return SendEntries(arguments, "POST", url.With("timeout", timeout).WithFlag("force", true),
                     body + "\n");
}

Status DeleteFromSet(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Url url, SetUrl(arguments, "/v1/sets/entries"));
  const std::string line = LineAfterName(arguments);
  std::string body;
  for (Words words(line); !words.done();) {
    ASSIGN_OR_RETURN(const IpPrefix prefix, ParseSetEntry(words.Next()));
    body += fmt::format("\"{}\"\n", prefix);
  }
  if (body.empty())
    return Ungrammatical("no prefix is given; `set flush` and `set destroy` take all");
  return SendEntries(arguments, "DELETE", url, body);
}

Status ShowSets(const Arguments& arguments) {
  if (arguments.words.empty()) return List(arguments, "/v1/sets", ByRecord(FormatSet));
  ASSIGN_OR_RETURN(const Url url, OnlySetUrl(arguments, "/v1/sets/entries"));
  return List(arguments, url, ByRecord([](const Json& entry) {
                return WithTimeLeft(TextOf(entry.at("prefix")), entry);
              }));
}

Status TestSet(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Url url, SetUrl(arguments, "/v1/sets/lookup"));
  const std::string line = LineAfterName(arguments);
  std::string body;
  for (Words words(line); !words.done();) {
    ASSIGN_OR_RETURN(const IpAddress address, ParseAddress(words.Next()));
    body += fmt::format("\"{}\"\n", address);
  }
  if (body.empty()) return Ungrammatical("no address is given");
  Listing listing(arguments, ByRecord([](const Json& found) {
                    const std::string address = TextOf(found.at("address"));
                    if (found.at("prefix").is_null()) return address + ": not in the set";
                    return WithTimeLeft(address + ": in " + TextOf(found["prefix"]), found);
                  }));
  Client client = Connect(arguments);
  RETURN_IF_ERROR(listing.Fetch(client, "POST", url, body));
  listing.End();
  return OkStatus();
}

Status LoadSet(const Arguments& arguments) {
  if (arguments.words.size() < 2) return Ungrammatical("give the set's name, and then its files");
  ASSIGN_OR_RETURN(Url url, SetUrl(arguments, "/v1/sets/load"));
  if (arguments.Has("--timeout"))
    RETURN_IF_ERROR(ParseDuration(arguments.Get("--timeout")).status());
  Arguments files = arguments;
  files.words.erase(files.words.begin());
  const auto encode = [&](const RouteRecord& record, std::string& out) {
    const std::string prefix = ToString(record.route.prefix);
    if (record.route.prefix.length == 0 && record.kind != RouteRecord::kWithdraw &&
        !arguments.Has("--force"))
      return Invalid("{} holds everybody; if that is meant, give --force", prefix);
    if (record.kind == RouteRecord::kWithdraw) {
      out += fmt::format("{{\"prefix\":\"{}\",\"withdraw\":true}}\n", prefix);
    } else if (record.seconds != 0) {
      out += fmt::format("{{\"prefix\":\"{}\",\"expires\":{}}}\n", prefix, record.seconds);
    } else {
      out.append("\"").append(prefix).append("\"\n");
    }
    return OkStatus();
  };
  url.With("timeout", arguments.Get("--timeout"))
      .With("except", fmt::format("{}", fmt::join(arguments.All("--except"), ",")))
      .WithFlag("force", arguments.Has("--force"));
  return LoadPrefixes(
      files, url, encode, [](const Json& change) { return TextOf(change.at("prefix")); },
      /*takes_everybody=*/arguments.Has("--force"));
}

Status FlushSet(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Url url, OnlySetUrl(arguments, "/v1/sets/flush"));
  return Change(arguments, "POST", url);
}

Status DestroySet(const Arguments& arguments) {
  ASSIGN_OR_RETURN(const Url url, OnlySetUrl(arguments, "/v1/sets"));
  return Change(arguments, "DELETE", url);
}

}  // namespace roost::ctl
