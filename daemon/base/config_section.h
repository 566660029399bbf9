// Reads one table of a TOML file, with errors that name the line.
#pragma once

#include <toml++/toml.h>

#include <initializer_list>
#include <string>
#include <string_view>
#include <vector>

#include "lib/base/text.h"

namespace roost {

// Keeps the first error in `status`, so that its user can read on and check once.
class ConfigSection {
 public:
  // Refuses keys other than `keys`.
  ConfigSection(const toml::table& table, std::string_view path, Status& status,
                std::initializer_list<std::string_view> keys)
      : table_(table), path_(path), status_(status) {
    for (const auto& [key, value] : table) {
      if (std::ranges::count(keys, key.str()) != 0) continue;
      Refuse(key.source(), Invalid("unknown key {}; {}", Quote(key.str()),
                                   Hint(key.str(), {keys.begin(), keys.size()})));
    }
  }

  bool Has(std::string_view key) const { return table_.contains(key); }

  bool IsFalse(std::string_view key) const { return table_[key].value_exact<bool>() == false; }

  // At the key's line, or at the section's if the key is not there.
  void Refuse(std::string_view key, const Status& error) {
    Refuse(Has(key) ? table_.get(key)->source() : table_.source(), error);
  }

  // "FILE:LINE" of the key, or of the section if the key is not there.
  std::string PlaceOf(std::string_view key) const {
    return fmt::format("{}:{}", path_,
                       (Has(key) ? table_.get(key)->source() : table_.source()).begin.line);
  }

  void Require(std::string_view key) {
    if (!Has(key)) Refuse(key, Invalid("'{}' is missing", key));
  }

  // Each of these calls take(value), which returns a Status, if the key is there.

  template <typename Take>
  void String(std::string_view key, const Take& take) {
    if (Has(key)) ReadString(key, *table_.get(key), take);
  }

  template <typename Take>
  void Strings(std::string_view key, const Take& take) {
    ForEach(key, [&](const toml::node& node) { ReadString(key, node, take); });
  }

  template <typename T>
  void Number(std::string_view key, int64_t min, int64_t max, T& value) {
    if (Has(key)) value = T(ReadNumber(key, *table_.get(key), min, max));
  }

  void Numbers(std::string_view key, int64_t min, int64_t max, std::vector<int>& values) {
    ForEach(key, [&](const toml::node& node) {
      values.push_back(static_cast<int>(ReadNumber(key, node, min, max)));
    });
  }

  void Flag(std::string_view key, bool& value) {
    if (!Has(key)) return;
    if (!table_[key].is_boolean()) Refuse(key, Invalid("'{}' must be true or false", key));
    value = table_[key].value_or(value);
  }

  template <typename T>
  void Choice(std::string_view key, std::initializer_list<std::pair<std::string_view, T>> choices,
              T& value) {
    String(key, [&](const std::string& text) {
      std::vector<std::string_view> names;
      for (const auto& [name, meaning] : choices) {
        if (name == text) value = meaning;
        names.push_back(name);
      }
      if (std::ranges::count(names, text) != 0) return OkStatus();
      return Invalid("{} is not one of \"{}\"", Quote(text), fmt::join(names, "\", \""));
    });
  }

  // Calls read(section) for `[key]`.
  template <typename Read>
  void Table(std::string_view key, std::initializer_list<std::string_view> keys, const Read& read) {
    if (!Has(key)) return;
    if (!table_[key].is_table()) {
      Refuse(key, Invalid("write [{}], as a table", key));
      return;
    }
    ConfigSection section(*table_[key].as_table(), path_, status_, keys);
    read(section);
  }

  // Calls read(section) for each `[[key]]`.
  template <typename Read>
  void Tables(std::string_view key, std::initializer_list<std::string_view> keys,
              const Read& read) {
    if (!Has(key)) return;
    if (!table_[key].is_array_of_tables()) {
      Refuse(key, Invalid("write [[{}]], with two brackets", key));
      return;
    }
    for (const toml::node& node : *table_[key].as_array()) {
      ConfigSection section(*node.as_table(), path_, status_, keys);
      read(section);
    }
  }

 private:
  void Refuse(const toml::source_region& where, const Status& error) {
    status_.Update(At(fmt::format("{}:{}", path_, where.begin.line), error));
  }

  template <typename Visit>
  void ForEach(std::string_view key, const Visit& visit) {
    if (!Has(key)) return;
    if (!table_[key].is_array()) {
      Refuse(key, Invalid("'{}' must be a list in [brackets]", key));
      return;
    }
    for (const toml::node& node : *table_[key].as_array()) visit(node);
  }

  template <typename Take>
  void ReadString(std::string_view key, const toml::node& node, const Take& take) {
    const auto* const text = node.as_string();
    if (text == nullptr || text->get().empty() || text->get().find('\0') != std::string::npos) {
      Refuse(node.source(), Invalid("'{}' must be text in \"quotes\", and not empty", key));
    } else {
      Refuse(node.source(), At(key, take(text->get())));
    }
  }

  int64_t ReadNumber(std::string_view key, const toml::node& node, int64_t min, int64_t max) {
    const auto* const number = node.as_integer();
    if (number != nullptr && number->get() >= min && number->get() <= max) return number->get();
    Refuse(node.source(), Invalid("'{}' must be a whole number from {} to {}", key, min, max));
    return min;
  }

  const toml::table& table_;
  std::string_view path_;
  Status& status_;
};

}  // namespace roost
