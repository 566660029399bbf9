// The names that only the daemon knows, for the shell's completion.
#include <algorithm>

#include "tools/ctl/support.h"

namespace roost::ctl {

std::vector<std::string> SuggestNames(const std::vector<std::string>& typed) {
  Arguments arguments;
  std::vector<std::string> words = {"", "", ""};
  for (size_t i = 0; i < typed.size(); ++i) {
    if (typed[i] != "--socket" || i + 1 == typed.size()) {
      words.push_back(typed[i]);
      continue;
    }
    i += typed[i + 1] == "=" && i + 2 < typed.size() ? 2 : 1;  // Bash makes a word of the sign.
    arguments.options["--socket"] = {typed[i]};
  }
  const std::string& last = words.back();
  const std::string& before = words[words.size() - 2];
  if (words[words.size() - 3] == "port" && before == "set") return {"up", "down"};

  if (last == "--by") return {"source", "destination", "flow"};

  std::vector<std::string> names;
  if (last == "dev" || last == "iif" || last == "oif" || last == "--iif" || last == "capture" ||
      (before == "port" && last == "set")) {
    for (const Json& port : Connect(arguments).Call("GET", "/v1/ports").value_or(Json::array()))
      names.push_back(TextOf(port.at("name")));
  } else if (before == "set" ||
             (std::ranges::count(words, "rule") != 0 && (last == "from" || last == "to"))) {
    const Json stats = Connect(arguments).Call("GET", "/v1/stats").value_or(Json::object());
    const Json sets = stats.value("sets", Json::object());
    for (const auto& set : sets.items()) names.push_back((before == "set" ? "" : "@") + set.key());
  } else if (last == "tag" || last == "--tag") {
    const Json stats = Connect(arguments).Call("GET", "/v1/stats").value_or(Json::object());
    for (const Json& family : stats.value("routes", Json::object())) {
      for (const auto& tag : family.at("tags").items()) {
        if (std::ranges::count(names, tag.key()) == 0) names.push_back(tag.key());
      }
    }
  }
  return names;
}

}  // namespace roost::ctl
