#include "lib/formats/routes/csv.h"

#include <absl/strings/str_split.h>

#include "lib/base/text.h"

namespace roost {

std::vector<std::string_view> SplitAt(std::string_view line, char separator) {
  std::vector<std::string_view> fields;
  for (const absl::string_view field : absl::StrSplit(ToAbsl(line), separator))
    fields.push_back(Trim(FromAbsl(field)));
  return fields;
}

char FindSeparator(std::string_view line) {
  bool quoted = false;
  for (const char c : line) {
    if (c == '"') quoted = !quoted;
    if (!quoted && (c == ',' || c == ';' || c == '\t' || c == '|')) return c;
  }
  return '\0';
}

std::optional<Fields> SplitFields(std::string_view line, char separator) {
  Fields fields(1);
  bool quoted = false;
  bool was_quoted = false;
  for (const char c : line) {
    // A quotation mark within a field that did not start with one is just a character.
    if (c == '"' && (was_quoted || Trim(fields.back()).empty())) {
      quoted = !quoted;
      was_quoted = true;
    } else if (c == separator && !quoted) {
      fields.emplace_back();
      was_quoted = false;
    } else {
      fields.back() += c;
    }
  }
  if (quoted) return std::nullopt;
  for (std::string& field : fields) field = std::string(Trim(field));
  return fields;
}

}  // namespace roost
