// One declaration gives a command its grammar, its help, its shell completion and its part of the
// man page.
#pragma once

#include <functional>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "lib/base/status.h"

namespace roost {

struct Option {
  std::string_view names;  // "--count" or "-c,--count". The last names it in Arguments.
  std::string_view value;  // What the help calls its value; empty for a flag.
  std::string_view help;
  bool repeats = false;
};

struct Arguments {
  bool Has(std::string_view option) const { return options.contains(option); }
  std::vector<std::string> All(std::string_view option) const;
  std::string Get(std::string_view option, std::string_view otherwise = "") const;
  StatusOr<uint64_t> Number(std::string_view option, uint64_t min, uint64_t max,
                            uint64_t otherwise) const;
  StatusOr<double> Decimal(std::string_view option, double min, double max, double otherwise) const;

  // The words, joined.
  std::string Line() const;

  bool json() const { return Has("--json"); }

  std::vector<std::string> words;
  std::map<std::string, std::vector<std::string>, std::less<>> options;
};

struct Command {
  std::string_view name;  // One word or two.

  // Of its words. Empty: it takes none. All in brackets: it needs none.
  std::string_view synopsis;
  std::string_view summary;
  std::function<Status(const Arguments&)> run;
  std::vector<Option> options;
  std::string_view details;
};

struct Program {
  std::string_view name;
  std::string_view summary;
  std::string_view details;
  std::vector<Option> options;  // Allowed anywhere.
  std::vector<Command> commands;

  // Where it gives any, these are all that may follow the words.
  std::function<std::vector<std::string>(const std::vector<std::string>& typed)> suggest;
};

// Returns the exit status: 0 done, 1 refused, 2 wrong usage, 3 daemon not reachable.
int RunProgram(const Program& program, int argc, char** argv);

// The error of a failed write to standard output. If its reader has left, as `head` does, the
// program ends quietly.
Status CannotWriteOutput();

// The word, or the verb that it is another name for.
std::string_view VerbFor(std::string_view word);

std::string ManPage(const Program& program);

// What may follow these words.
std::vector<std::string> Completions(const Program& program, const std::vector<std::string>& typed);

}  // namespace roost
