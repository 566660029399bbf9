// What `ipset save` writes. The entries of all its sets are taken together.
#include <map>

#include "lib/base/text.h"
#include "lib/formats/routes/line_format.h"
#include "lib/formats/routes/prefix_fields.h"

namespace roost {
namespace {

class Ipset : public LineFormat {
 public:
  using LineFormat::LineFormat;

  Status Take(std::string_view line) override {
    // Only a comment is in quotes, and it may hold any word.
    std::string text(line);
    if (const size_t open = text.find('"'); open != std::string::npos)
      text.replace(open, text.rfind('"') - open + 1, "-");
    Words words(WithoutComment(text));
    if (words.done()) return OkStatus();
    const std::string_view verb = words.Next();
    const std::string set(words.Next());
    if (verb == "create") return context().lines.Here(Create(set, words));
    if (verb == "add") return context().lines.Here(Add(set, words));
    return context().lines.Here(
        Invalid("`ipset save` writes 'create' and 'add', not {}", Quote(verb)));
  }

  std::string name() const override {
    return sets_.size() < 2 ? "ipset save"
                            : fmt::format("ipset save, {} sets together", sets_.size());
  }

 private:
  struct Set {
    Status usable;
    std::string netmask;        // Each address stands for its network.
    std::string timeout = "0";  // Of an entry that names none.
  };

  Status Create(const std::string& name, Words& words) {
    constexpr size_t kMostSets = 65'536;
    if (sets_.size() == kMostSets)
      return Exhausted("there are more than {} sets", WithCommas(kMostSets));
    ASSIGN_OR_RETURN(const std::string_view type, words.Expect("the set's type"));
    Set& set = sets_[name] = {};
    if (type != "hash:ip" && type != "hash:net" && type != "bitmap:ip") {
      set.usable = Invalid(
          "the set {} is of the type {}, and only addresses can be loaded: no ports, "
          "interfaces or pairs",
          Quote(name), Quote(type));
    }
    while (!words.done()) {
      const std::string_view option = words.Next();
      if (option == "netmask") set.netmask = words.Next();
      if (option == "timeout") set.timeout = words.Next();
      if (option == "bitmask")
        set.usable = Invalid("the set {} has a bitmask, which no prefix can say", Quote(name));
    }
    return OkStatus();
  }

  Status Add(const std::string& name, Words& words) {
    const auto known = sets_.find(name);
    const Set set = known != sets_.end() ? known->second : Set();
    RETURN_IF_ERROR(set.usable);
    ASSIGN_OR_RETURN(const std::string_view entry, words.Expect("the entry"));
    if (entry.find(',') != std::string_view::npos)
      return Invalid("{} has a port or another part, and only addresses can be loaded",
                     Quote(entry));
    std::string_view timeout = set.timeout;
    while (!words.done()) {
      const std::string_view option = words.Next();
      if (option == "timeout") timeout = words.Next();
      if (option == "nomatch")
        return Invalid("{} is 'nomatch', and a list of prefixes has no exceptions", Quote(entry));
    }
    ASSIGN_OR_RETURN(const auto seconds, ParseNumber<uint32_t>(timeout, "the timeout"));
    const auto add = [&](const IpPrefix& prefix) {
      context().Add(prefix);
      context().records.back().seconds = seconds;
    };
    if (!set.netmask.empty()) {
      ASSIGN_OR_RETURN(const IpPrefix masked,
                       ParseInterfaceAddress(fmt::format("{}/{}", entry, set.netmask)));
      add(masked.Network());
      return OkStatus();
    }
    std::span<const std::string_view> block(&entry, 1);
    ASSIGN_OR_RETURN(const std::vector<IpPrefix> prefixes, TakeBlock(block));
    for (const IpPrefix& prefix : prefixes) add(prefix);
    return OkStatus();
  }

  std::map<std::string, Set> sets_;
};

}  // namespace

std::unique_ptr<LineFormat> RecogniseIpset(std::string_view line, LineContext& context) {
  Words words(line);
  const std::string_view verb = words.Next();
  const bool has_name = !LooksLikeAddress(words.Next());
  const std::string_view third = words.Next();
  const bool is_type =
      third.starts_with("hash:") || third.starts_with("bitmap:") || third == "list:set";
  const bool is_ipset =
      (verb == "create" && is_type) ||
      (verb == "add" && has_name && LooksLikeAddress(third.substr(0, third.find(','))));
  return is_ipset ? std::make_unique<Ipset>(context) : nullptr;
}

}  // namespace roost
