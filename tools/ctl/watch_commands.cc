// Captures and talkers.
#include <fmt/chrono.h>

#include <algorithm>

#include "lib/formats/packets/pcapng.h"
#include "lib/formats/packets/summary.h"
#include "tools/ctl/destination.h"

namespace roost::ctl {
namespace {

// Takes the daemon's stream. It writes only whole blocks, so that an interrupted capture is still a
// valid file.
class CaptureSink {
 public:
  CaptureSink(std::string path, bool as_text)
      : path_(std::move(path)), as_text_(as_text), destination_(path_) {}

  Status Take(std::string_view piece) {
    pending_ += piece;
    std::string_view rest = pending_;
    std::string lines;
    while (const size_t size = pcapng::SizeOfFirst(rest)) {
      Read(rest.substr(0, size), lines);
      rest.remove_prefix(size);
    }
    const size_t whole = pending_.size() - rest.size();
    const Status written =
        destination_.Write(as_text_ ? lines : std::string_view(pending_).substr(0, whole));
    pending_.erase(0, whole);
    return written.ok() || path_ != "-" ? written : CannotWriteOutput();
  }

  uint64_t packets = 0;
  uint64_t lost = 0;

 private:
  void Read(std::string_view block, std::string& lines) {
    if (const auto name = pcapng::DescriptionIn(block)) names_.push_back(Escape(*name));
    lost = pcapng::LostIn(block).value_or(lost);
    const std::optional<pcapng::Frame> frame = pcapng::PacketIn(block);
    packets += frame ? 1 : 0;
    if (!frame || !as_text_ || frame->interface >= names_.size()) return;
    lines += fmt::format("{:%T}.{:06} {} {} {} length {}{}{}\n",
                         fmt::localtime(std::chrono::system_clock::to_time_t(frame->time)),
                         frame->time.time_since_epoch() / std::chrono::microseconds(1) % 1'000'000,
                         names_[frame->interface], frame->outbound ? "out" : "in",
                         SummariseFrame(frame->bytes), frame->length,
                         frame->comment.empty() ? "" : ": ", Escape(frame->comment));
  }

  std::string path_;
  bool as_text_;
  Destination destination_;
  std::string pending_;
  std::vector<std::string> names_;
};

}  // namespace

Status CapturePort(const Arguments& arguments) {
  const std::string path = arguments.Get("--write", "-");
  const bool as_text =
      arguments.Has("--text") || (!arguments.Has("--write") && isatty(STDOUT_FILENO) != 0);
  if (!as_text || path != "-" || arguments.json())
    RETURN_IF_ERROR(Destination::Check(arguments, path));
  const std::vector<std::string>& words = arguments.words;
  if (words.size() > 1 && arguments.Has("--filter"))
    return Ungrammatical("the filter is given twice");

  // A first word that names no port starts the filter.
  Client client = Connect(arguments);
  ASSIGN_OR_RETURN(const Json ports, client.Call("GET", "/v1/ports"));
  std::vector<std::string> names;
  for (const Json& port : ports) names.push_back(TextOf(port.at("name")));
  const bool has_port =
      !words.empty() && (arguments.Has("--filter") || std::ranges::count(names, words[0]) != 0);
  const std::string filter =
      fmt::to_string(fmt::join(words.begin() + (has_port ? 1 : 0), words.end(), " "));
  Url url("/v1/capture");
  url.With("port", has_port ? words[0] : "")
      .With("filter", arguments.Get("--filter", filter))
      .With("count", arguments.Get("--count"))
      .WithFlag("dropped", arguments.Has("--dropped"));

  CatchInterrupts();
  CaptureSink sink(path, as_text);
  bool begun = false;
  const Status status = client.Stream("GET", url, nullptr, [&](std::string_view piece) {
    if (!std::exchange(begun, true)) {
      fmt::print(stderr, "capturing {}on {}\n", arguments.Has("--dropped") ? "drops " : "",
                 has_port ? Escape(words[0]) : "all ports");
    }
    return sink.Take(piece);
  });
  if (!has_port && !words.empty() && Message(status).starts_with("the filter")) {
    names.resize(std::min<size_t>(names.size(), 16));
    return Error(status.code(), "{}; or else unknown port {}; the ports are {}", Message(status),
                 Quote(words[0]), fmt::join(names, ", "));
  }
  RETURN_IF_ERROR(status);
  fmt::print(stderr, "{} packets captured{}\n", sink.packets,
             sink.lost == 0 ? "" : fmt::format(", {} more came too fast", sink.lost));
  if (arguments.json()) fmt::print("{}\n", Dump({{"packets", sink.packets}, {"lost", sink.lost}}));
  return OkStatus();
}

std::vector<std::string> FormatTalkers(const Json& talkers, std::string_view heading) {
  std::vector<std::string> lines = {
      fmt::format("{:>10} {:>10}  {}", "packets/s", "bits/s", heading)};
  for (const Json& talker : talkers) {
    lines.push_back(fmt::format("{:>10} {:>10}  {}", Scaled(talker.at("packets_per_second")),
                                Scaled(8 * talker.at("bytes_per_second").get<double>()),
                                TextOf(talker.at("key"))));
  }
  return lines;
}

Status ShowTalkers(const Arguments& arguments) {
  const std::string by = arguments.Get("--by", "source");
  if (by != "source" && by != "destination" && by != "flow")
    return Ungrammatical("--by takes source, destination or flow, and not {}", Quote(by));
  ASSIGN_OR_RETURN(
      const Json talkers,
      Connect(arguments).Call(
          "GET", Url("/v1/talkers").With("by", by).With("count", arguments.Get("--count"))));
  fmt::print("{}\n", arguments.json()
                         ? Dump(talkers)
                         : fmt::to_string(fmt::join(FormatTalkers(talkers, by), "\n")));
  return OkStatus();
}

}  // namespace roost::ctl
