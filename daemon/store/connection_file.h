// The connections, from a clean stop to the next start. docs/state.md describes the format.
#pragma once

#include <absl/functional/function_ref.h>

#include <string>

#include "lib/base/status.h"
#include "lib/track/connection_table.h"

namespace roost {

inline std::string ConnectionFileOf(const std::string& state) { return state + ".connections"; }

// While nothing changes the tables.
Status SaveConnections(const std::string& path, const track::Tables& tables,
                       const track::Moment& moment);

struct ConnectionTakers {
  template <typename Family>
  using Taker = absl::FunctionRef<void(const track::Connection<Family>&)>;

  Taker<Ipv4> operator[](Ipv4 /*family*/) const { return v4; }
  Taker<Ipv6> operator[](Ipv6 /*family*/) const { return v6; }

  Taker<Ipv4> v4;
  Taker<Ipv6> v6;
};

// Removes the file, so that no later start finds it, and gives its connections, older by the time
// since it was saved. No file is no error. Of a damaged one it gives those before the damage.
Status TakeConnections(const std::string& path, track::Ticks now, const ConnectionTakers& takers);

}  // namespace roost
