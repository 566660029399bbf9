// The objects of a JSON array or of JSON Lines, one at a time.
#pragma once

#include <optional>

#include "lib/formats/json.h"
#include "lib/formats/text/json_reader.h"

namespace roost {

class JsonRecords {
 public:
  explicit JsonRecords(Input& input) : input_(input), reader_(input) {}

  // Gives nothing at the end. An error names the file and the line.
  StatusOr<std::optional<Json>> Next();

  // On which the last one began.
  uint64_t line() const { return line_; }

 private:
  Input& input_;
  JsonReader reader_;
  const JsonTokens* tokens_ = nullptr;
  size_t next_ = 0;
  uint64_t line_ = 0;
};

}  // namespace roost
