// A live view: rates, drops, worker load, table fill and talkers.
#include <poll.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <deque>
#include <map>

#include "tools/ctl/support.h"

namespace roost::ctl {
namespace {

// Takes the screen and single key presses, and gives both back.
class Terminal {
 public:
  Terminal()
      : screen_(isatty(STDOUT_FILENO) != 0),
        keys_(screen_ && tcgetattr(STDIN_FILENO, &saved_) == 0) {
    termios raw = saved_;
    raw.c_lflag &= ~(ICANON | ECHO);
    if (keys_) tcsetattr(STDIN_FILENO, TCSANOW, &raw);
    if (screen_) std::ignore = std::fputs("\x1b[?1049h\x1b[?25l\x1b[?7l", stdout);
  }
  ~Terminal() {
    if (screen_) std::ignore = std::fputs("\x1b[?7h\x1b[?25h\x1b[?1049l", stdout);
    if (keys_) tcsetattr(STDIN_FILENO, TCSANOW, &saved_);
  }

  bool has_screen() const { return screen_; }

  winsize Size() const {
    winsize size{};
    if (!screen_ || ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) != 0 || size.ws_col == 0)
      return {UINT16_MAX, 80};
    return size;
  }

  void Draw(const std::vector<std::string>& lines) const {
    const size_t shown = std::min<size_t>(lines.size(), Size().ws_row);
    const std::string text =
        fmt::to_string(fmt::join(std::span(lines).first(shown), screen_ ? "\x1b[K\n" : "\n"));
    fmt::print("{}{}{}", screen_ ? "\x1b[H" : "", text, screen_ ? "\x1b[J" : "\n\n");
    std::ignore = std::fflush(stdout);
  }

  // Gives false if the user has had enough.
  bool Wait(double seconds) const {
    pollfd input = {STDIN_FILENO, POLLIN};
    char key = 0;
    if (poll(&input, keys_ ? 1 : 0, static_cast<int>(seconds * 1000)) > 0 &&
        read(STDIN_FILENO, &key, 1) != 1)
      return false;
    return key != 'q' && !Interrupted();
  }

 private:
  termios saved_{};
  bool screen_;
  bool keys_;
};

std::string Bar(double share) {
  constexpr int kWidth = 20;
  std::string bar;
  for (int i = 0; i < kWidth; ++i) bar += i < std::lround(share * kWidth) ? "█" : "·";
  return fmt::format("{} {:5.1f}%", bar, 100 * share);
}

class Dashboard {
 public:
  explicit Dashboard(Json first) : now_(std::move(first)) {}

  std::vector<std::string> Advance(Json stats, size_t columns) {
    constexpr size_t kBeforeGraph = 46;
    before_ = std::exchange(now_, std::move(stats));
    graph_width_ = std::clamp<size_t>(columns, kBeforeGraph + 8, kBeforeGraph + 60) - kBeforeGraph;
    const auto uptime = static_cast<int64_t>(Value("/uptime_seconds"));
    lines_ = {fmt::format("roostd {}   up {}:{:02}:{:02}   {}   {}   {}q quits",
                          TextOf(now_.at("version")), uptime / 3600, uptime / 60 % 60, uptime % 60,
                          TextOf(now_.at("vectors")),
                          HumanBytes(now_.at("memory").at("resident_bytes")),
                          now_.at("healthy") == true ? "" : "A WORKER IS STUCK   ")};
    AddPorts();
    AddWorkers();
    AddTables();
    AddConnections();
    AddDrops();
    return lines_;
  }

 private:
  double Value(const std::string& path) const { return now_.at(Json::json_pointer(path)); }
  double Growth(const std::string& path) const {
    return std::max(0.0, Value(path) - before_.value(Json::json_pointer(path), 0.0));
  }
  double Rate(const std::string& path) const {
    return Growth(path) / std::max(Growth("/uptime_seconds"), 1e-9);
  }

  // Its height is that of the highest value shown, or `top` if that is given.
  std::string Graph(const std::string& name, double value, double top = 0) {
    constexpr std::array kBlocks = {" ", "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
    std::deque<double>& values = histories_[name];
    values.push_back(value);
    while (values.size() > graph_width_) values.pop_front();
    top = std::max({top, std::ranges::max(values), 1e-9});
    std::string graph;
    for (const double shown : values)
      graph += kBlocks[static_cast<size_t>(std::ceil(shown / top * 8))];
    return graph;
  }

  void AddPorts() {
    lines_.insert(lines_.end(),
                  {"", fmt::format("{:<22} {:>10} {:>10}", "PORT", "packets/s", "bits/s")});
    for (const auto& port : now_.at("ports").items()) {
      for (const std::string way : {"rx", "tx"}) {
        const std::string path = fmt::format("/ports/{}/{}", port.key(), way);
        const std::string name =
            way == "tx" ? "" : port.key() + (port.value().at("up") == true ? "" : " DOWN");
        lines_.push_back(
            fmt::format("{:<19} {} {:>10} {:>10} {}", name, way, Scaled(Rate(path + "_packets")),
                        Scaled(8 * Rate(path + "_bytes")), Graph(path, Rate(path + "_packets"))));
      }
    }
  }

  void AddWorkers() {
    lines_.insert(lines_.end(), {"", fmt::format("{:<16} {}", "WORKER", "busy")});
    for (const auto& worker : now_.at("workers").items()) {
      const std::string path = "/workers/" + worker.key();
      const double busy = Growth(path + "/busy_seconds");
      const double share = busy / std::max(busy + Growth(path + "/idle_seconds"), 1e-9);
      lines_.push_back(
          fmt::format("{:<16} {} {}",
                      fmt::format("{} on CPU {}", worker.key(), TextOf(worker.value().at("cpu"))),
                      Bar(share), Graph(path, share, 1)));
    }
  }

  void AddTables() {
    lines_.insert(lines_.end(), {"", fmt::format("{:<16} {:<27} {:>7} {:>7} {:>7}", "TABLES",
                                                 "flows, of capacity", "flows", "hits", "routes")});
    for (const std::string family : {"ipv4", "ipv6"}) {
      const std::string path = "/flows/" + family;
      const double lookups = Growth(path + "/hits") + Growth(path + "/misses");
      lines_.push_back(fmt::format(
          "{:<16} {} {:>7} {:>7} {:>7}", family,
          Bar(Value(path + "/count") / Value(path + "/capacity")), Scaled(Value(path + "/count")),
          lookups == 0 ? "-" : fmt::format("{:.0f}%", 100 * Growth(path + "/hits") / lookups),
          Scaled(Value("/routes/" + family + "/count"))));
    }
    lines_.push_back(
        fmt::format("{} rules, {} neighbours", Value("/rules/count"), Value("/neighbours/count")));
  }

  void AddConnections() {
    const Json all = now_.value("connections", Json::object());
    if (!all.value("tracking", false) && all.value("count", 0) == 0) return;
    lines_.insert(lines_.end(), {"", fmt::format("{:<16} {} opened a second", "CONNECTIONS",
                                                 Scaled(Rate("/connections/opened")))});
    for (const std::string family : {"ipv4", "ipv6"}) {
      const std::string path = "/connections/families/" + family;
      lines_.push_back(fmt::format("{:<16} {} {:>7}", family,
                                   Bar(Value(path + "/count") / Value(path + "/capacity")),
                                   Scaled(Value(path + "/count"))));
    }
  }

  void AddDrops() {
    std::vector<std::pair<double, std::string>> rows;
    for (const auto& reason : now_.at("drops").items()) {
      const std::string path = "/drops/" + reason.key();
      const std::string graph = Graph(path, Rate(path));
      if (Value(path) == 0) continue;
      rows.emplace_back(-Rate(path), fmt::format("{:<22} {:>10} {:>10} {}", reason.key(),
                                                 Scaled(Rate(path)), Scaled(Value(path)), graph));
    }
    std::ranges::sort(rows);
    lines_.insert(lines_.end(), {"", rows.empty() ? "DROPS: none"
                                                  : fmt::format("{:<22} {:>10} {:>10}", "DROPS",
                                                                "packets/s", "total")});
    for (const auto& [order, row] : rows) lines_.push_back(row);
  }

  Json before_;
  Json now_;
  size_t graph_width_ = 0;
  std::map<std::string, std::deque<double>> histories_;
  std::vector<std::string> lines_;
};

// In the rows that are left. On a small screen the empty lines go first, and then the last panels.
void AddTalkers(Client& client, size_t rows, std::vector<std::string>& lines) {
  constexpr std::array kKinds = {"source", "destination", "flow"};
  if (lines.size() + 3 * kKinds.size() > rows) std::erase(lines, "");
  const size_t left = rows - std::min(rows, lines.size());
  const size_t each = std::clamp<size_t>(left / kKinds.size(), 3, 7) - 2;
  for (const char* by : kKinds) {
    const StatusOr<Json> talkers =
        client.Call("GET", Url("/v1/talkers").With("by", by).With("count", std::to_string(each)));
    if (!talkers.ok() || talkers->empty()) return;
    if (left >= 3 * kKinds.size()) lines.emplace_back();
    std::ranges::move(FormatTalkers(*talkers, fmt::format("TALKERS by {}", by)),
                      std::back_inserter(lines));
  }
}

}  // namespace

Status Top(const Arguments& arguments) {
  if (arguments.json()) return ShowStats(arguments);
  ASSIGN_OR_RETURN(const double interval, arguments.Decimal("--interval", 0.05, 3600, 1));
  Client client = Connect(arguments);
  ASSIGN_OR_RETURN(Json first, client.Call("GET", "/v1/stats"));
  Dashboard dashboard(std::move(first));
  CatchInterrupts();
  const Terminal terminal;
  ASSIGN_OR_RETURN(const uint64_t frames, arguments.Number("--count", 1, UINT64_MAX,
                                                           terminal.has_screen() ? UINT64_MAX : 1));
  for (uint64_t frame = 0;
       frame < frames && terminal.Wait(frame == 0 ? std::min(interval, 0.25) : interval); ++frame) {
    ASSIGN_OR_RETURN(Json stats, client.Call("GET", "/v1/stats"));
    std::vector<std::string> lines = dashboard.Advance(std::move(stats), terminal.Size().ws_col);
    AddTalkers(client, terminal.Size().ws_row, lines);
    terminal.Draw(lines);
  }
  return OkStatus();
}

}  // namespace roost::ctl
