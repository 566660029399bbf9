#include "tools/ctl/load_summary.h"

#include <algorithm>

namespace roost::ctl {
namespace {

constexpr long double kSubnet = 0x1p64L;

std::string DescribeAddresses(long double v4, long double v6) {
  const auto counted = [](long double count, std::string_view family) {
    return fmt::format("{} {} address{}", WithCommas(static_cast<uint64_t>(count)), family,
                       count == 1 ? "" : "es");
  };
  const std::string of_v6 = v6 < kSubnet ? counted(v6, "IPv6")
                            : v6 < kSubnet * kSubnet
                                ? fmt::format("{:.3g} IPv6 addresses ({} × /64)", v6,
                                              WithCommas(static_cast<uint64_t>(v6 / kSubnet)))
                                : "all IPv6 addresses";
  return v6 == 0 ? counted(v4, "IPv4") : v4 == 0 ? of_v6 : counted(v4, "IPv4") + " and " + of_v6;
}

Json AsNumber(long double count) {
  return count < kSubnet ? Json(static_cast<uint64_t>(count)) : Json(static_cast<double>(count));
}

}  // namespace

Status LoadSummary::EndFile(const Input& input, const RouteReader& reader) {
  skipped_ += reader.skipped();
  if (std::ranges::count(formats_, reader.format()) == 0) formats_.push_back(reader.format());
  if (!MustHoldRecords(arguments_) || reader.routes() != 0) return OkStatus();
  if (reader.skipped() == 0)
    return WouldEmpty(input.name() +
                      (reader.format() == "JSON" ? ": it holds no prefix" : ": the file is empty"));
  return WouldEmpty(fmt::format(
      "{}: it holds no route for Roost, and {} skipped", input.name(),
      reader.skipped() == 1 ? "one entry was" : WithCommas(reader.skipped()) + " entries were"));
}

Status LoadSummary::CheckSomeRemain() {
  if (!MustHoldRecords(arguments_) || !withdraws_ ||
      coverage_.Addresses(false) + coverage_.Addresses(true) != 0)
    return OkStatus();
  return WouldEmpty("after the withdrawals no route is left");
}

Status LoadSummary::CheckSomeAreLeftOut() {
  if (coverage_.Addresses(false) < 0x1p32L && coverage_.Addresses(true) < kSubnet * kSubnet)
    return OkStatus();
  return Invalid("together the entries hold everybody; if that is meant, give --force");
}

Status LoadSummary::Print(Json tally,
                          const std::function<StatusOr<std::string>(const Json&)>& format) {
  const long double v4 = coverage_.Addresses(false);
  const long double v6 = coverage_.Addresses(true);
  tally["skipped"] = skipped_;
  tally["formats"] = formats_;
  tally["addresses"] = {{"ipv4", AsNumber(v4)}, {"ipv6", AsNumber(v6)}};
  RETURN_IF_ERROR(PrintTally(arguments_, tally, format));
  if (!arguments_.json())
    fmt::print("read as {}; it covers {}\n", fmt::join(formats_, " and "),
               DescribeAddresses(v4, v6));
  return OkStatus();
}

}  // namespace roost::ctl
