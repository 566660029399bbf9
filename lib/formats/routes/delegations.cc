// The files in which the regional registries publish their delegations, plain or extended:
// REGISTRY|COUNTRY|TYPE|START|SIZE|DATE|STATUS, after a line for the version and some summaries.
#include <algorithm>

#include "lib/base/text.h"
#include "lib/formats/routes/csv.h"
#include "lib/formats/routes/line_format.h"
#include "lib/formats/routes/prefix_fields.h"

namespace roost {
namespace {

struct Delegation {
  enum Field : uint8_t { kRegistry, kCountry, kType, kStart, kSize, kDate, kStatus, kFields };

  explicit Delegation(std::string_view line) : fields(SplitAt(line, '|')) {}

  bool HasKnownType() const {
    return fields.size() > kSize &&
           (fields[kType] == "ipv4" || fields[kType] == "ipv6" || fields[kType] == "asn");
  }
  bool IsSummary() const { return HasKnownType() && fields[kStart] == "*"; }
  bool IsVersion() const {
    return fields.size() == kFields && (fields[0] == "2" || fields[0].starts_with("2.")) &&
           fields[0].size() <= 4 && IsNumber(fields[3]) &&
           std::ranges::none_of(fields, LooksLikeAddress);
  }

  std::vector<std::string_view> fields;
};

class Delegations : public LineFormat {
 public:
  using LineFormat::LineFormat;

  Status Take(std::string_view line) override {
    const std::string_view content = Trim(WithoutComment(line));
    return content.empty() ? OkStatus() : context().lines.Here(TakeRow(Delegation(content)));
  }

  std::string name() const override { return "a registry's delegations"; }

 private:
  Status TakeRow(const Delegation& row) {
    using enum Delegation::Field;
    if (row.IsSummary() || row.IsVersion()) return OkStatus();
    if (!row.HasKnownType() || row.fields.size() <= kDate)
      return Invalid(
          "this is not a delegation, REGISTRY|COUNTRY|TYPE|START|SIZE|DATE|STATUS; is it cut off?");
    if (row.fields[kType] == "asn") {
      ++context().skipped;
      return OkStatus();
    }
    ASSIGN_OR_RETURN(const IpAddress start, ParseAddress(row.fields[kStart]));
    if (start.is_v6() != (row.fields[kType] == "ipv6"))
      return Invalid("{} is not of the type {}", start, row.fields[kType]);
    if (start.is_v6()) {
      ASSIGN_OR_RETURN(const IpPrefix prefix,
                       ParsePrefix(fmt::format("{}/{}", start, row.fields[kSize])));
      context().Add(prefix);
      return OkStatus();
    }
    ASSIGN_OR_RETURN(const std::vector<IpPrefix> prefixes,
                     CoverCount(row.fields[kStart], row.fields[kSize]));
    for (const IpPrefix& prefix : prefixes) context().Add(prefix);
    return OkStatus();
  }
};

}  // namespace

std::unique_ptr<LineFormat> RecogniseDelegations(std::string_view line, LineContext& context) {
  const Delegation row(line);
  const bool is_row = row.HasKnownType() && IsNumber(row.fields[Delegation::kSize]) &&
                      row.fields[Delegation::kStart].find('/') == std::string_view::npos;
  return is_row || row.IsVersion() ? std::make_unique<Delegations>(context) : nullptr;
}

}  // namespace roost
