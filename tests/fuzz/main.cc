// One program for all targets: $ROOST_FUZZ names the one to run.
#include <cstdint>
#include <map>

#include "tests/fuzz/targets.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  namespace fuzz = roost::fuzz;
  static fuzz::Target* const target = [] {
    const std::map<std::string_view, fuzz::Target*> targets = {{"route-lists", fuzz::RouteLists},
                                                               {"mrt", fuzz::Mrt},
                                                               {"rules", fuzz::Rules},
                                                               {"netlink", fuzz::Netlink},
                                                               {"packets", fuzz::Packets},
                                                               {"offloads", fuzz::Offloads},
                                                               {"api", fuzz::Api},
                                                               {"delegations", fuzz::Delegations},
                                                               {"bgpdump", fuzz::Bgpdump},
                                                               {"ipset", fuzz::Ipset},
                                                               {"lacp", fuzz::SlowProtocols},
                                                               {"bird", fuzz::Bird},
                                                               {"json", fuzz::JsonRoutes},
                                                               {"pcapng", fuzz::Pcapng}};
    const char* const name = std::getenv("ROOST_FUZZ");
    fuzz::Expect(name != nullptr && targets.contains(name), "$ROOST_FUZZ names a target");
    return targets.at(name);
  }();
  target({reinterpret_cast<const char*>(data), size});
  return 0;
}
