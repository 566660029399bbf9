#include "tools/common/command.h"

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <charconv>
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

// Names the commands or verbs that there are, where CLI11 would only say that one is missing.
std::string Misuse(const Program& program, const CLI::App& app, const CLI::ParseError& error) {
  const CLI::App* deepest = &app;
  std::string path(program.name);
  while (!deepest->get_subcommands().empty()) {
    deepest = deepest->get_subcommands()[0];
    path += " " + deepest->get_name();
  }
  std::vector<std::string_view> names;
  for (const CLI::App* const choice : deepest->get_subcommands(nullptr))
    names.push_back(choice->get_name());
  const std::vector<std::string> extra = app.remaining(true);
  std::string cause = Escape(error.what());
  if (!names.empty() && extra.empty())
    cause = fmt::format("'{}' takes one of: {}", path, fmt::join(names, ", "));
  if (!names.empty() && !extra.empty() && !extra[0].starts_with('-')) {
    cause = fmt::format("unknown command {}; did you mean '{}'?", Quote(extra[0]),
                        Nearest(extra[0], names));
  }
  return fmt::format("{}: {}\nSee '{} --help'.\n", program.name, cause, path);
}

int Report(const Program& program, const Command& command, Status status) {
  if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0)
    status.Update(Failed("cannot write the output"));
  if (status.ok() || status.code() == StatusCode::kCancelled) return 0;
  if (!status.message().empty()) fmt::print(stderr, "{}: {}\n", program.name, Message(status));
  if (status.code() != StatusCode::kOutOfRange)
    return status.code() == StatusCode::kUnavailable ? 3 : 1;
  fmt::print(stderr, "Usage: {} {} {}\n", program.name, command.name, command.synopsis);
  return 2;
}

}  // namespace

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
  const std::vector<std::string> given(argv + 1, argv + argc);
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

  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() == 0) return app.exit(error);
    fmt::print(stderr, "{}", Misuse(program, app, error));
    return 2;
  }
  const bool needs_words = !chosen->synopsis.empty() && chosen->synopsis.rfind('[') != 0;
  if (arguments.words.empty() && needs_words) {
    return Report(program, *chosen, Ungrammatical("'{}' needs more", chosen->name));
  }
  try {
    return Report(program, *chosen, chosen->run(arguments));
  } catch (const std::bad_alloc&) {
    return Report(program, *chosen, Exhausted("there is not enough memory for that"));
  } catch (const std::exception& error) {
    return Report(program, *chosen, Failed("{}", Escape(error.what())));
  }
}

}  // namespace roost
