#include "tools/ctl/support.h"

#include <unistd.h>

#include <cstdio>
#include <cstdlib>

namespace roost::ctl {

std::string Scaled(double number) {
  const char* unit = " ";
  for (const char* next : {"k", "M", "G", "T"}) {
    if (number < 999.5) break;
    number /= 1000;
    unit = next;
  }
  return fmt::format("{:.{}f}{}", number, number < 99.95 && *unit != ' ' ? 1 : 0, unit);
}

Client Connect(const Arguments& arguments) {
  const char* const named = std::getenv("ROOST_SOCKET");
  return Client(arguments.Get(
      "--socket", named != nullptr && *named != '\0' ? named : "/run/roost/roost.sock"));
}

Status Change(const Arguments& arguments, const char* method, const Url& url, const Json& body) {
  ASSIGN_OR_RETURN(const Json answer, Connect(arguments).Call(method, url, body));
  if (arguments.json()) fmt::print("{}\n", Dump(answer));
  return OkStatus();
}

Status Listing::Add(std::string_view line) {
  std::string text;
  if (json_) {
    text = fmt::format("{}\n{}", std::exchange(empty_, false) ? '[' : ',', line);
  } else {
    ASSIGN_OR_RETURN(text, format_(line));
    if (!text.empty()) text += '\n';
  }
  return std::fwrite(text.data(), 1, text.size(), stdout) == text.size() ? OkStatus()
                                                                         : CannotWriteOutput();
}

Status Listing::Fetch(Client& client, const char* method, const Url& url, std::string body) {
  return client.Lines(method, url, std::move(body),
                      [&](std::string_view line) { return Add(line); });
}

void Listing::End() const {
  if (json_) fmt::print("{}]\n", empty_ ? '[' : '\n');
}

Listing::Format ByRecord(std::function<StatusOr<std::string>(const Json&)> format) {
  return [format = std::move(format)](std::string_view line) -> StatusOr<std::string> {
    ASSIGN_OR_RETURN(const Json record, ParseJson(line));
    return format(record);
  };
}

Status List(const Arguments& arguments, const Url& url, Listing::Format format) {
  Client client = Connect(arguments);
  Listing listing(arguments, std::move(format));
  RETURN_IF_ERROR(listing.Fetch(client, "GET", url));
  listing.End();
  return OkStatus();
}

Progress::~Progress() {
  if (drawn_) Draw("");
}

void Progress::Draw(const std::string& line) {
  drawn_ = true;
  std::ignore = std::fputs(("\r\x1b[K" + line).c_str(), stderr);
}

void Progress::Show(const Input& input, uint64_t records) {
  constexpr size_t kWidth = 24;
  constexpr size_t kNameWidth = 24;
  const auto now = std::chrono::steady_clock::now();
  if (now < next_ || isatty(STDERR_FILENO) == 0) return;
  next_ = now + std::chrono::milliseconds(50);
  std::string bar;
  if (input.stored_size() != 0) {
    const uint64_t percent =
        std::min<uint64_t>(100, 100 * input.stored_read() / input.stored_size());
    bar =
        fmt::format("[{:-<{}}] {:3}% ", std::string(percent * kWidth / 100, '#'), kWidth, percent);
  }
  const std::string& name = input.name();
  Draw(fmt::format("{} {}{} records", name.substr(name.size() - std::min(name.size(), kNameWidth)),
                   bar, WithCommas(records)));
}

void Progress::ShowApplying() {
  if (drawn_) Draw("Applying...");
}

bool MustHoldRecords(const Arguments& arguments) {
  return arguments.Has("--replace") && !arguments.Has("--allow-empty");
}

Status WouldEmpty(std::string_view cause) {
  return Invalid("{}, so --replace would remove what is there; --allow-empty permits that", cause);
}

StatusOr<Json> Load(const Arguments& arguments, Url url,
                    const std::function<StatusOr<RecordSource>(Input&)>& open,
                    const std::function<Status()>& finish) {
  constexpr size_t kChunk = size_t{48} << 10;
  url.WithFlag("replace", arguments.Has("--replace"))
      .WithFlag("dry_run", arguments.Has("--dry-run"))
      .WithFlag("allow_empty", arguments.Has("--allow-empty"));
  Progress progress;
  auto path = arguments.words.begin();
  std::unique_ptr<Input> input;
  RecordSource records;
  uint64_t count = 0;
  return Connect(arguments).Upload("POST", url, [&](std::string& out) -> StatusOr<bool> {
    if (!records) {
      ASSIGN_OR_RETURN(input, Input::Open(*path++));
      ASSIGN_OR_RETURN(records, open(*input));
      out += Dump({{"file", input->name()}}) + "\n";
      count = 0;
    }
    bool more = true;
    while (more && out.size() < kChunk) {
      ASSIGN_OR_RETURN(more, records(out, count));
    }
    progress.Show(*input, count);
    if (more) return true;
    records = nullptr;
    const bool is_last = path == arguments.words.end();
    if (is_last) RETURN_IF_ERROR(finish());
    if (count == 0 && MustHoldRecords(arguments))
      return WouldEmpty(input->name() + ": the file is empty");
    if (is_last) progress.ShowApplying();
    return !is_last;
  });
}

std::string FormatTally(const Json& tally) {
  return fmt::format("{} added, {} changed, {} removed, {} unchanged", TextOf(tally.at("added")),
                     TextOf(tally.at("changed")), TextOf(tally.at("removed")),
                     TextOf(tally.at("unchanged")));
}

Status PrintTally(const Arguments& arguments, const Json& tally,
                  const std::function<StatusOr<std::string>(const Json&)>& format) {
  if (arguments.json()) {
    fmt::print("{}\n", Dump(tally));
    return OkStatus();
  }
  const auto count = [&](const char* name) { return tally.at(name).get<uint64_t>(); };
  if (tally.contains("changes")) {
    for (const Json& change : tally["changes"]) {
      ASSIGN_OR_RETURN(const std::string text, format(change));
      fmt::print("{} {}\n",
                 change["change"] == "added"     ? '+'
                 : change["change"] == "removed" ? '-'
                                                 : '~',
                 text);
    }
    const uint64_t unlisted =
        count("added") + count("changed") + count("removed") - tally["changes"].size();
    if (unlisted != 0) fmt::print("... and {} more\n", unlisted);
    fmt::print("dry run, nothing changed: ");
  }
  fmt::print("{}, {} skipped\n", FormatTally(tally), count("skipped"));
  return OkStatus();
}

}  // namespace roost::ctl
