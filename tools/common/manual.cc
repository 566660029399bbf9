// The man page and the shell completion of a Program.
#include <algorithm>

#include "lib/base/text.h"
#include "tools/common/command.h"

namespace roost {
namespace {

std::string Roff(std::string_view text) {
  std::string roff;
  for (const char c : text) {
    if ((c == '.' || c == '\'') && (roff.empty() || roff.ends_with('\n'))) roff += "\\&";
    roff += c == '-' ? "\\-" : c == '\\' ? "\\e" : std::string(1, c);
  }
  return roff;
}

std::string Section(std::string_view details, const std::vector<Option>& options) {
  std::string text = details.empty() ? "" : fmt::format(".PP\n.nf\n{}\n.fi\n", Roff(details));
  for (const Option& option : options) {
    text += fmt::format(".TP\n\\fB{}\\fR \\fI{}\\fR\n{}\n", Roff(option.names), option.value,
                        Roff(option.help));
  }
  return text;
}

}  // namespace

std::string ManPage(const Program& program) {
  std::string page = fmt::format(
      ".TH {0} 1 \"\" \"Roost {1}\"\n.SH NAME\n{0} \\- {2}\n.SH SYNOPSIS\n.B {0}\n[OPTIONS] "
      "COMMAND ...\n.SH DESCRIPTION\n{3}.SH COMMANDS\n",
      Roff(program.name), ROOST_VERSION, Roff(program.summary),
      Section(program.details, program.options));
  for (const Command& command : program.commands) {
    page += fmt::format(".SS {}\n", command.name);
    if (!command.synopsis.empty())
      page += fmt::format(".nf\n{}\n.fi\n.PP\n", Roff(command.synopsis));
    page +=
        fmt::format("{}.\n{}", Roff(command.summary), Section(command.details, command.options));
  }
  return page + ".SH SEE ALSO\n.BR roostd (8)\n";
}

std::vector<std::string> Completions(const Program& program,
                                     const std::vector<std::string>& typed) {
  if (auto names = program.suggest ? program.suggest(typed) : std::vector<std::string>();
      !names.empty())
    return names;
  std::string said;
  for (const std::string& its_own : typed) {
    const std::string word(VerbFor(its_own));
    const bool names = std::ranges::any_of(program.commands, [&](const Command& command) {
      return fmt::format("{} ", command.name).starts_with(said + word + " ");
    });
    if (names) said += word + " ";
  }
  std::vector<std::string> words;
  const auto add_options = [&](const std::vector<Option>& options) {
    for (const Option& option : options)
      words.emplace_back(option.names.substr(option.names.rfind(',') + 1));
  };
  add_options(program.options);
  for (const Command& command : program.commands) {
    const std::string name = fmt::format("{} ", command.name);
    if (name != said) {
      if (name.starts_with(said))
        words.emplace_back(Words(std::string_view(name).substr(said.size())).Peek());
      continue;
    }
    add_options(command.options);
    // The synopsis's keywords are its words in lower case.
    std::string synopsis(command.synopsis);
    std::ranges::replace_if(
        synopsis, [](char c) { return c == '[' || c == ']' || c == '|' || c == '.'; }, ' ');
    for (Words keywords(synopsis); !keywords.done(); keywords.Next()) {
      if (keywords.Peek()[0] >= 'a' && keywords.Peek()[0] <= 'z')
        words.emplace_back(keywords.Peek());
    }
  }
  std::ranges::sort(words);
  words.erase(std::ranges::unique(words).begin(), words.end());
  return words;
}

}  // namespace roost
