// roostd: reads the config, opens the ports, restores the state, and forwards until it is told to
// stop.
#include <getopt.h>
#include <sys/signalfd.h>
#include <systemd/sd-daemon.h>

#include <csignal>
#include <cstdio>

#include "daemon/api/handlers.h"
#include "daemon/api/listener.h"
#include "daemon/base/allocator.h"
#include "daemon/base/requester.h"
#include "daemon/control/reload.h"
#include "daemon/worker/worker.h"
#include "lib/base/memory.h"
#include "lib/base/memory_limits.h"
#include "lib/base/text.h"

namespace roost {
namespace {

constexpr std::string_view kUsage =
    R"(Usage: roostd [--config FILE] [--check | --grant-cards USER | --remove-taps]

Classifies and routes packets, in the foreground, until SIGTERM. SIGHUP reads the config again.

  -c, --config FILE       the config (default: /etc/roost/roostd.toml)
      --check             only validate it, and warn of what this machine lacks for it
      --grant-cards USER  only give USER the vfio files of its cards
      --remove-taps       only remove what stopped daemons have left in Linux
      --version           print the version
  -h, --help              print this
)";

// Called before any thread starts, so that all inherit the mask.
FileDescriptor CatchSignals() {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int signal : {SIGTERM, SIGINT, SIGHUP}) sigaddset(&signals, signal);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  // A write to a closed pipe or past a file size limit is then an ordinary error.
  for (const int signal : {SIGPIPE, SIGXFSZ}) std::ignore = std::signal(signal, SIG_IGN);
  return FileDescriptor(signalfd(-1, &signals, SFD_CLOEXEC));
}

// The connections take their memory only once a rule or a route needs them.
Status CheckMemory(const Config& config, bool with_connections) {
  const uint64_t available = AvailableMemory();
  const size_t flows = FlowTableBytes<Ipv4>(config.flows.capacity, config.FlowOptions()) +
                       FlowTableBytes<Ipv6>(config.flows.capacity, config.FlowOptions());
  if (flows > available) {
    return Exhausted("[flows] capacity = {} needs {} of memory, and {} is free",
                     config.flows.capacity, HumanBytes(flows), HumanBytes(available));
  }
  const size_t connections = ConnectionTableBytes(config.connections.capacity);
  if (!with_connections || connections <= available - flows) return OkStatus();
  return Exhausted("[connections] capacity = {} needs {} of memory, and {} is free",
                   config.connections.capacity, HumanBytes(connections),
                   HumanBytes(available - flows));
}

class Daemon {
 public:
  Daemon(const Config& config, Hardware hardware)
      : dataplane_(config, std::move(hardware)), appliance_(config, dataplane_, loop_) {}

  Status Run(const FileDescriptor& signals, ManagementSocket& socket,
             const FileDescriptor& metrics) {
    loop_.Spawn(WatchSignals(signals.get()));
    loop_.Spawn(Start(socket, metrics));
    loop_.Run();
    workers_.clear();
    appliance_.Stop();
    return outcome_;
  }

 private:
  Task<Status> BecomeReady(ManagementSocket& socket, const FileDescriptor& metrics) {
    const Config& config = appliance_.config;
    CO_RETURN_IF_ERROR(co_await appliance_.Recall());
    KeepFullReserve();
    CO_RETURN_IF_ERROR(co_await appliance_.Start());
    CO_ASSIGN_OR_RETURN(workers_, StartWorkers(dataplane_, config.workers));
    CO_RETURN_IF_ERROR(socket.Listen());
    loop_.Spawn(Serve(appliance_, loop_, socket.descriptor(), Audience::kOperators));
    if (metrics) loop_.Spawn(Serve(appliance_, loop_, metrics.get(), Audience::kMonitors));
    LogInfo("ready on {}: workers on CPUs {}, {} lookups, {} huge pages", Escape(config.socket),
            fmt::join(config.workers, ", "), ToString(config.isa),
            Eal::has_huge_pages() ? "with" : "without");
    sd_notify(0, "READY=1");
    co_return OkStatus();
  }

  Task<> Start(ManagementSocket& socket, const FileDescriptor& metrics) {
    Mutex::Guard no_reload = co_await appliance_.reloading.Lock();
    outcome_ = co_await BecomeReady(socket, metrics);
    no_reload.reset();
    if (!outcome_.ok()) loop_.Stop();
    uint64_t watchdog = 0;
    while (sd_watchdog_enabled(0, &watchdog) > 0) {
      if (appliance_.healthy()) sd_notify(0, "WATCHDOG=1");
      co_await loop_.Sleep(std::chrono::microseconds(watchdog / 4));
    }
  }

  Task<> HangUp(uid_t user, pid_t process) {
    const std::string requester = co_await DescribeRequester(loop_, user, process);
    std::ignore = co_await Reload(appliance_, requester);
  }

  Task<> WatchSignals(int descriptor) {
    signalfd_siginfo signal{};
    do {
      if (signal.ssi_signo == SIGHUP)
        loop_.Spawn(HangUp(signal.ssi_uid, static_cast<pid_t>(signal.ssi_pid)));
      co_await loop_.Readable(descriptor);
    } while (read(descriptor, &signal, sizeof(signal)) > 0 && signal.ssi_signo == SIGHUP);
    LogInfo("stopping");
    sd_notify(0, "STOPPING=1");
    loop_.Stop();
  }

  Loop loop_;
  Dataplane dataplane_;
  Appliance appliance_;
  std::vector<std::jthread> workers_;
  Status outcome_;
};

Status CheckOnly(const std::string& path) {
  ASSIGN_OR_RETURN(const Config config, LoadConfig(path));
  for (const std::string& warning : config.warnings) LogWarning("{}", warning);
  for (const Finding& finding : Hardware::Examine(WithCpus(config))) LogWarning("{}", finding.text);
  // A daemon that is running will give its own memory back.
  const Status room = CheckMemory(config, true);
  if (access(config.socket.c_str(), F_OK) != 0) RETURN_IF_ERROR(At(Escape(path), room));
  if (!room.ok()) LogWarning("{}", Message(room));
  fmt::print("{} is valid\n", Escape(path));
  return OkStatus();
}

Status GrantOnly(const std::string& path, const std::string& user) {
  ASSIGN_OR_RETURN(const Config config, LoadConfig(path));
  return Hardware::Grant(config, user);
}

Status RemoveTapsOnly() {
  ASSIGN_OR_RETURN(const size_t removed, RemoveAllLeftovers());
  fmt::print("removed {} TAP{}\n", removed, removed == 1 ? "" : "s");
  return OkStatus();
}

Status Run(const std::string& path) {
  const FileDescriptor signals = CatchSignals();
  ASSIGN_OR_RETURN(Config config, LoadConfig(path));
  config = WithCpus(config);
  SetLogLevel(config.log_level);
  for (const std::string& warning : config.warnings) LogWarning("{}", warning);
  StartAllocator();
  RETURN_IF_ERROR(CheckMemory(config, false));
  if (const Status room = CheckMemory(config, true); !room.ok()) LogWarning("{}", Message(room));
  ASSIGN_OR_RETURN(const auto socket, ManagementSocket::Claim(config.socket));
  FileDescriptor metrics;
  if (config.metrics) {
    ASSIGN_OR_RETURN(metrics, ListenOn(*config.metrics));
  }
  ASSIGN_OR_RETURN(Hardware hardware, Hardware::Open(config));
  const BackgroundLog log;
  return std::make_unique<Daemon>(config, std::move(hardware))->Run(signals, *socket, metrics);
}

int Main(int argc, char** argv) {
  constexpr std::array<option, 7> kOptions = {{{"config", required_argument, nullptr, 'c'},
                                               {"check", no_argument, nullptr, 'k'},
                                               {"grant-cards", required_argument, nullptr, 'g'},
                                               {"remove-taps", no_argument, nullptr, 'r'},
                                               {"version", no_argument, nullptr, 'v'},
                                               {"help", no_argument, nullptr, 'h'}}};
  std::string path = "/etc/roost/roostd.toml";
  bool check_only = false;
  bool remove_only = false;
  std::optional<std::string> user;
  int letter = 0;
  while (letter = getopt_long(argc, argv, "c:h", kOptions.data(), nullptr),
         letter == 'c' || letter == 'k' || letter == 'g' || letter == 'r') {
    if (letter == 'c') path = optarg;
    if (letter == 'g') user = optarg;
    check_only |= letter == 'k';
    remove_only |= letter == 'r';
  }
  if (letter == 'h' || letter == 'v') {
    fmt::print("{}", letter == 'h' ? kUsage : "roostd " ROOST_VERSION "\n");
    return 0;
  }
  if (letter != -1 || optind != argc || check_only + remove_only + user.has_value() > 1) {
    fmt::print(stderr, "{}", kUsage);
    return 2;
  }
  const Status status = check_only    ? CheckOnly(path)
                        : remove_only ? RemoveTapsOnly()
                        : user        ? GrantOnly(path, *user)
                                      : Run(path);
  if (!status.ok()) LogError("{}", Message(status));
  return status.ok() ? 0 : 1;
}

}  // namespace
}  // namespace roost

int main(int argc, char** argv) {
  try {
    return roost::Main(argc, argv);
  } catch (const std::bad_alloc&) {
    roost::WriteLog(roost::LogLevel::kError, "memory is short; raise the daemon's limit");
    return 1;
  } catch (const std::exception& error) {
    roost::WriteLog(roost::LogLevel::kError, error.what());
    return 1;
  }
}
