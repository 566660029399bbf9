// What several test files share.
#pragma once

#include <gtest/gtest.h>

#include <cstdlib>
#include <filesystem>
#include <string>
#include <string_view>
#include <vector>

#include "lib/base/status.h"
#include "lib/cuckoo/options.h"
#include "lib/formats/text/input.h"
#include "lib/net/address.h"

namespace roost {

using Families = testing::Types<Ipv4, Ipv6>;

inline std::vector<cuckoo::Options> EveryWayToLookUp() {
  std::vector<cuckoo::Options> ways;
  for (const Isa isa : SupportedIsas()) {
    for (const bool tags : {false, true}) ways.push_back({.isa = isa, .tags = tags});
  }
  return ways;
}

// For a reader that never finds that it must look again.
struct UncheckedMemory : cuckoo::SharedMemory {
  template <typename Word>
  static bool Unchanged(const Word& /*word*/, Word /*seen*/) {
    return true;
  }
};

// The folder of real tables and rule sets, which are not part of the project.
inline std::string DataPath(std::string_view name) {
  const char* const folder = std::getenv("ROOST_DATA");  // NOLINT(concurrency-mt-unsafe)
  return fmt::format("{}/{}", folder != nullptr ? folder : ROOST_SOURCE_DIR "/../shared/data",
                     name);
}

#define NEED_DATA() \
  if (!std::filesystem::exists(DataPath(""))) GTEST_SKIP() << "no real data; set ROOST_DATA"

template <typename T>
T Must(StatusOr<T> result) {
  if (!result.ok()) throw std::runtime_error(Message(result.status()));
  return *std::move(result);
}

inline testing::AssertionResult Says(const Status& status, std::string_view part) {
  if (!status.ok() && Message(status).find(part) != std::string::npos) {
    return testing::AssertionSuccess();
  }
  return testing::AssertionFailure() << "expected '" << part << "' in: " << status;
}

}  // namespace roost
