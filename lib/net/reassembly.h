// Joins the fragments that are addressed to the appliance itself, in bounded memory.
#pragma once

#include <chrono>
#include <cstdint>
#include <list>
#include <map>
#include <optional>

#include "lib/net/headers.h"

namespace roost {

class Reassembler {
 public:
  static constexpr size_t kMostDatagrams = 64;
  static constexpr size_t kMostPieces = 128;
  static constexpr std::chrono::seconds kPatience{30};

  // Takes a whole fragment, and gives the datagram once it is complete, without options or the
  // extension headers before the fragment header. Overlaps discard the datagram (RFC 5722).
  std::optional<Datagram> Add(Bytes fragment, std::chrono::steady_clock::time_point now);

 private:
  struct Identity {
    bool operator==(const Identity&) const = default;

    IpAddress source;
    IpAddress destination;
    uint32_t identification;
    uint8_t protocol;
  };

  struct Piece {
    Identity identity;
    size_t offset;
    bool is_last;
    Bytes payload;
  };

  struct Partial {
    Identity identity;
    std::chrono::steady_clock::time_point deadline;
    std::map<size_t, Datagram> pieces;
    size_t bytes = 0;
    std::optional<size_t> total;
  };

  static std::optional<Piece> Parse(Bytes fragment);
  static bool Fit(Partial& partial, const Piece& piece);

  std::list<Partial> partials_;  // Oldest first.
};

}  // namespace roost
