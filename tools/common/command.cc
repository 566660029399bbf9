#include "tools/common/command.h"

#include <poll.h>
#include <unistd.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <charconv>
#include <csignal>
#include <cstdio>

#include "lib/base/text.h"

namespace roost {
namespace {

std::string LongName(const Option& option) {
  return std::string(option.names.substr(option.names.rfind(',') + 1));
}

void AddOptions(CLI::App& app, const std::vector<Option>& options, Arguments& arguments) {
  for (const Option& option : options) {
    const std::string names(option.names);
    const auto take = [&arguments,
                       name = LongName(option)](const std::vector<std::string>& values) {
      arguments.options[name] = values;
    };
    if (option.value.empty()) {
      app.add_flag_callback(names, [take] { take({}); }, std::string(option.help));
      continue;
    }
    CLI::Option* const added =
        app.add_option_function<std::vector<std::string>>(names, take, std::string(option.help));
    added->type_name(std::string(option.value))->expected(1)->allow_extra_args(false);
    added->check(
        [](const std::string& value) { return value.empty() ? "it must not be empty" : ""; });
    if (option.repeats) added->multi_option_policy(CLI::MultiOptionPolicy::TakeAll);
  }
}

constexpr std::array<std::pair<std::string_view, std::string_view>, 4> kOtherVerbs = {
    {{"list", "show"}, {"ls", "show"}, {"delete", "del"}, {"remove", "del"}}};

bool IsObject(const Program& program, std::string_view word) {
  return std::ranges::any_of(program.commands, [&](const Command& command) {
    return command.name.starts_with(fmt::format("{} ", word));
  });
}

// The places of the first two words that are no options.
std::vector<size_t> LeadingWords(const Program& program, const std::vector<std::string>& given) {
  std::vector<size_t> places;
  for (size_t i = 0; i < given.size() && places.size() < 2; ++i) {
    if (!given[i].starts_with('-')) places.push_back(i);
    i += std::ranges::count_if(program.options, [&](const Option& option) {
      return !option.value.empty() && LongName(option) == given[i];
    });
  }
  return places;
}

// `help route add` and `route help` mean --help, and `list` means `show`.
std::vector<std::string> InOwnWords(const Program& program, std::vector<std::string> given) {
  for (bool changed = true; changed;) {
    const std::vector<size_t> places = LeadingWords(program, given);
    const bool has_verb = places.size() == 2 && IsObject(program, given[places[0]]);
    if (has_verb) given[places[1]] = std::string(VerbFor(given[places[1]]));
    changed = !places.empty() && given[places[has_verb ? 1 : 0]] == "help";
    if (!changed) break;
    given.erase(given.begin() + static_cast<int>(places[has_verb ? 1 : 0]));
    given.emplace_back("--help");
  }
  return given;
}

// What is wrong with the words that name the command; empty if nothing is.
std::string Misnaming(const Program& program, const std::vector<std::string>& given) {
  const std::vector<size_t> places = LeadingWords(program, given);
  const std::string first = places.empty() ? "" : given[places[0]];
  const std::string second = places.size() < 2 ? "" : given[places[1]];
  const bool has_object = IsObject(program, first);
  const std::string& word = has_object ? second : first;
  std::vector<std::string_view> names;
  std::vector<std::string> with_verb;
  for (const Command& command : program.commands) {
    Words words(command.name);
    const std::string_view object = words.Next();
    if (!has_object && words.Peek() == VerbFor(first)) {
      if (object == second || fmt::format("{}s", object) == second)
        return fmt::format("the verb comes second; did you mean '{}'?", command.name);
      with_verb.emplace_back(command.name);
    }
    const std::string_view name = has_object ? words.Peek() : object;
    if ((!has_object || object == first) && std::ranges::count(names, name) == 0)
      names.push_back(name);
  }
  if (std::ranges::count(names, word) != 0) return "";
  if (word.empty()) {
    return fmt::format("'{}{}' takes one of: {}", program.name, has_object ? " " + first : "",
                       fmt::join(names, ", "));
  }
  if (!with_verb.empty())
    return fmt::format("{} is a verb, as in: {}", Quote(word), fmt::join(with_verb, ", "));
  return fmt::format("unknown command {}; {}", Quote(word), Hint(word, names));
}

std::string Misuse(const Program& program, const std::vector<std::string>& given,
                   const CLI::App& app, const CLI::ParseError& error) {
  const CLI::App* deepest = &app;
  std::string path(program.name);
  while (!deepest->get_subcommands().empty()) {
    deepest = deepest->get_subcommands()[0];
    path += " " + deepest->get_name();
  }
  const std::vector<std::string> extra = app.remaining(true);
  std::string cause = extra.empty() || !extra[0].starts_with('-') ? Misnaming(program, given) : "";
  if (cause.empty()) cause = Escape(error.what());
  return fmt::format("{}: {}\nSee '{} --help'.\n", program.name, cause, path);
}

int Report(const Program& program, const Command& command, Status status) {
  if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0) status.Update(CannotWriteOutput());
  if (status.ok() || status.code() == StatusCode::kCancelled) return 0;
  if (!status.message().empty()) fmt::print(stderr, "{}: {}\n", program.name, Message(status));
  if (status.code() != StatusCode::kOutOfRange)
    return status.code() == StatusCode::kUnavailable ? 3 : 1;
  fmt::print(stderr, "Usage: {} {} {}\n", program.name, command.name, command.synopsis);
  return 2;
}

// Whether the synopsis has a word outside its brackets.
bool NeedsWords(std::string_view synopsis) {
  int depth = 0;
  return std::ranges::any_of(synopsis, [&](unsigned char letter) {
    depth += static_cast<int>(letter == '[') - static_cast<int>(letter == ']');
    return depth == 0 && std::isalpha(letter) != 0;
  });
}

}  // namespace

Status CannotWriteOutput() {
  pollfd output = {.fd = STDOUT_FILENO};
  const bool is_unread = poll(&output, 1, 0) == 1 && (output.revents & (POLLERR | POLLHUP)) != 0;
  return Error(is_unread ? StatusCode::kCancelled : StatusCode::kInternal,
               "cannot write the output");
}

std::string_view VerbFor(std::string_view word) {
  const auto* const found =
      std::ranges::find(kOtherVerbs, word, [](auto pair) { return pair.first; });
  return found != kOtherVerbs.end() ? found->second : word;
}

std::vector<std::string> Arguments::All(std::string_view option) const {
  const auto found = options.find(option);
  return found == options.end() ? std::vector<std::string>() : found->second;
}

std::string Arguments::Get(std::string_view option, std::string_view otherwise) const {
  return Has(option) ? All(option).at(0) : std::string(otherwise);
}

StatusOr<uint64_t> Arguments::Number(std::string_view option, uint64_t min, uint64_t max,
                                     uint64_t otherwise) const {
  std::string digits = Get(option);
  std::erase_if(digits, [](char c) { return c == '_' || c == ','; });
  return Has(option) ? ParseNumber(digits, option, min, max) : otherwise;
}

StatusOr<double> Arguments::Decimal(std::string_view option, double min, double max,
                                    double otherwise) const {
  const std::string text = Get(option);
  double number = otherwise;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  if (!Has(option) || (error == std::errc() && *end == '\0' && number >= min && number <= max))
    return number;
  return Invalid("{} must be a number from {} to {}, not {}", option, min, max, Quote(text));
}

std::string Arguments::Line() const { return fmt::format("{}", fmt::join(words, " ")); }

int RunProgram(const Program& program, int argc, char** argv) {
  std::ignore = std::signal(SIGPIPE, SIG_IGN);
  std::vector<std::string> given(argv + 1, argv + argc);
  if (!given.empty() && (given[0] == "--man-page" || given[0] == "--complete")) {
    const std::vector<std::string> words = Completions(program, {given.begin() + 1, given.end()});
    fmt::print("{}", given[0] == "--man-page" ? ManPage(program)
                                              : fmt::format("{}\n", fmt::join(words, "\n")));
    return 0;
  }

  CLI::App app{std::string(program.summary), std::string(program.name)};
  Arguments arguments;
  const Command* chosen = nullptr;
  app.require_subcommand(1)->fallthrough();
  app.set_version_flag("--version", fmt::format("{} {}", program.name, ROOST_VERSION));
  AddOptions(app, program.options, arguments);
  std::map<std::string, CLI::App*> objects;
  for (const Command& command : program.commands) {
    CLI::App* parent = &app;
    const size_t space = command.name.find(' ');
    const std::string verb(command.name.substr(space + 1));
    if (space != std::string_view::npos) {
      CLI::App*& object = objects[std::string(command.name.substr(0, space))];
      if (object == nullptr)
        object =
            app.add_subcommand(std::string(command.name.substr(0, space)))->require_subcommand(1);
      object->description(object->get_description() +
                          (object->get_description().empty() ? "" : ", ") + verb);
      parent = object;
    }
    CLI::App* const leaf = parent->add_subcommand(verb, std::string(command.summary));
    leaf->footer(std::string(command.details))->callback([&] { chosen = &command; });
    AddOptions(*leaf, command.options, arguments);
    if (command.synopsis.empty()) continue;
    leaf->add_option("WORDS", arguments.words, std::string(command.synopsis))->type_name("");
  }
  app.footer(std::string(program.details));

  given = InOwnWords(program, given);
  try {
    app.parse(std::vector(given.rbegin(), given.rend()));
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() == 0) return app.exit(error);
    fmt::print(stderr, "{}", Misuse(program, given, app, error));
    return 2;
  }
  if (arguments.words.empty() && NeedsWords(chosen->synopsis)) {
    return Report(program, *chosen, Ungrammatical("'{}' needs more", chosen->name));
  }
  try {
    return Report(program, *chosen, chosen->run(arguments));
  } catch (const std::bad_alloc&) {
    return Report(program, *chosen, Exhausted("there is not enough memory for that"));
  } catch (const std::exception& error) {
    // A print that fails throws.
    return Report(
        program, *chosen,
        std::ferror(stdout) != 0 ? CannotWriteOutput() : Failed("{}", Escape(error.what())));
  }
}

}  // namespace roost
