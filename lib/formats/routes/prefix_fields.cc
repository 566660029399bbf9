#include "lib/formats/routes/prefix_fields.h"

#include <algorithm>
#include <charconv>

#include "lib/base/text.h"

namespace roost {
namespace {

// A byte that is not UTF-8 may be a space or a quote of another encoding. It must not make an
// address or a length pass for a title or a remark, so such a word is judged by its first run of
// ASCII.
std::string_view LegiblePart(std::string_view word) {
  const auto is_ascii = [](char c) { return static_cast<uint8_t>(c) < 0x80; };
  if (std::ranges::all_of(word, is_ascii) || IsUtf8(word)) return word;
  const auto* const begin = std::ranges::find_if(word, is_ascii);
  return {begin, std::find_if_not(begin, word.end(), is_ascii)};
}

using Prefixes = std::vector<IpPrefix>;

bool IsDigit(char c) { return c >= '0' && c <= '9'; }

StatusOr<Prefixes> One(std::string_view text) {
  ASSIGN_OR_RETURN(const IpPrefix prefix, ParsePrefix(text));
  return Prefixes{prefix};
}

// Two addresses side by side are a network and its mask, or a range. Two that are far apart could
// also be the ends of a connection, so those must look like a range.
StatusOr<Prefixes> TakePair(std::span<const std::string_view>& words) {
  const std::string_view first = words[0];
  const std::string_view second = words[1];
  words = words.subspan(2);
  ASSIGN_OR_RETURN(const IpAddress low, ParseAddress(first));
  ASSIGN_OR_RETURN(const IpAddress high, ParseAddress(second));
  const bool mask_like = high.bytes()[0] == 0xff || NetmaskLength(high) >= 0;
  if (mask_like) return One(fmt::format("{}/{}", first, second));
  if (!high.is_v6() && high.bytes()[0] == 0 && !low.IsUnspecified()) {
    return Invalid("{} looks like a wildcard mask; write a netmask or a length", high);
  }

  ASSIGN_OR_RETURN(Prefixes range, CoverRange(first, second));
  if (!words.empty() && ParseNumber(words[0], "", 0, low.bits()).ok()) {
    if (range.size() != 1 || std::to_string(range[0].length) != words[0]) {
      return Invalid("the range {} to {} is not a /{}", low, high, words[0]);
    }
    words = words.subspan(1);
  } else if (!LookLikeRange(low, high) && !AreNear(low, high)) {
    return AskForColumn(fmt::format(
        "two addresses are ambiguous: write {0}-{1} for a range, or {0} via {1}", low, high));
  }
  return range;
}

}  // namespace

bool IsNumber(std::string_view word) { return !word.empty() && std::ranges::all_of(word, IsDigit); }

bool IsEntry(std::string_view word) {
  if (!LooksLikeAddress(word)) return false;
  const size_t dash = word.find('-');
  return ParseInterfaceAddress(word.substr(0, dash)).ok() &&
         ParseInterfaceAddress(word.substr(dash + 1)).ok();
}

bool LookLikeRange(const IpAddress& low, const IpAddress& high) {
  const StatusOr<Prefixes> range = CoverRange(ToString(low), ToString(high));
  return range.ok() && ((low.bytes().back() == 0 && high.bytes().back() == 0xff) ||
                        (range->size() == 1 && range->front().length + 1 != low.bits()));
}

bool AreNear(const IpAddress& low, const IpAddress& high) {
  return low < high && IpPrefix(low, low.is_v6() ? 32 : 16).Network().Contains(high);
}

bool MayWiden(const IpAddress& address, std::string_view word) {
  word = LegiblePart(word);
  if (word.starts_with('/')) word.remove_prefix(1);
  std::string mask(word);
  uint32_t bits = 0;
  if (word.size() == 10 && word.starts_with("0x") &&
      std::from_chars(word.begin() + 2, word.end(), bits, 16).ptr == word.end()) {
    mask = ToString(IpAddress(Address<Ipv4>::FromNumber(bits)));
  } else if (const StatusOr<IpAddress> other = ParseAddress(word);
             other.ok() && other->bytes()[0] == 0) {
    return !other->IsUnspecified();  // A wildcard mask.
  } else if (!other.ok() && !IsNumber(word)) {
    return false;
  }
  const StatusOr<IpPrefix> prefix = ParsePrefix(fmt::format("{}/{}", address, mask));
  return prefix.ok() && prefix->length != address.bits();
}

Status AskForColumn(std::string_view doubt) {
  return Invalid(
      "{}; name the columns in a header ('network', 'length', 'mask'; 'start', 'end', 'count'), or "
      "give --column if one field holds all of the entry",
      doubt);
}

bool LooksLikeAddress(std::string_view word) {
  word = LegiblePart(word);
  if (word.empty()) return false;
  if (IsDigit(word[0]) && word.find_first_of("./") != std::string_view::npos &&
      std::ranges::count(word, '.') >= 3) {
    return true;
  }
  if (word.find_first_not_of("0123456789abcdefABCDEF:./-") != std::string_view::npos) return false;
  const bool short_v4 = word.find('.') < word.find('/') && word.find('/') != std::string_view::npos;
  return short_v4 || word.find("::") != std::string_view::npos ||
         std::ranges::count(word, ':') >= 3;
}

StatusOr<Prefixes> CoverRange(std::string_view first, std::string_view last) {
  ASSIGN_OR_RETURN(const IpAddress low, ParseAddress(first));
  ASSIGN_OR_RETURN(const IpAddress high, ParseAddress(last));
  if (low.is_v6() != high.is_v6()) return Invalid("{} and {} are not of one family", low, high);
  if (high < low) return Invalid("the range {} to {} runs backwards", low, high);
  return WithFamily(low.is_v6(), [&]<typename Family>(Family family) {
    Prefixes prefixes;
    for (Address<Family> next = low.As(family);;) {
      auto prefix = Prefix<Family>::Of(next, 0);
      while (prefix.address != next || prefix.Last() > high.As(family)) {
        prefix = Prefix<Family>::Of(next, prefix.length + 1);
      }
      prefixes.emplace_back(prefix);
      if (prefix.Last() == high.As(family)) return prefixes;
      next = Address<Family>::FromNumber(prefix.Last().number() + 1);
    }
  });
}

StatusOr<Prefixes> CoverCount(std::string_view first, std::string_view count) {
  ASSIGN_OR_RETURN(const IpAddress low, ParseAddress(first));
  ASSIGN_OR_RETURN(const uint64_t size, ParseNumber(count, "the count", 1, UINT64_MAX));
  return WithFamily(low.is_v6(), [&]<typename Family>(Family family) -> StatusOr<Prefixes> {
    const auto start = low.As(family).number();
    if (size - 1 > static_cast<Family::Number>(~start))
      return Invalid("{} addresses from {} on run past the last address", size, low);
    return CoverRange(first, ToString(IpAddress(Address<Family>::FromNumber(start + (size - 1)))));
  });
}

StatusOr<Prefixes> TakeBlock(std::span<const std::string_view>& words) {
  if (words.empty()) return Invalid("a prefix is missing; #, ; and // each start a comment");
  const std::string_view first = words[0];
  const std::string_view second = words.size() > 1 ? words[1] : "";
  if (first.find('/') == std::string_view::npos) {
    if (const size_t dash = first.find('-'); dash != std::string_view::npos) {
      words = words.subspan(1);
      return CoverRange(first.substr(0, dash), first.substr(dash + 1));
    }
    if (words.size() > 2 &&
        (second == "-" || second == "/" || second == "netmask" || second == "mask")) {
      const std::string_view third = words[2];
      words = words.subspan(3);
      return second == "-" ? CoverRange(first, third) : One(fmt::format("{}/{}", first, third));
    }
    if (second.starts_with('/')) {
      words = words.subspan(2);
      return One(fmt::format("{}{}", first, second));
    }
    if (LooksLikeAddress(second)) return TakePair(words);
  }
  words = words.subspan(1);
  return One(first);
}

}  // namespace roost
