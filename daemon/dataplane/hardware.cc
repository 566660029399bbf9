#include "daemon/dataplane/hardware.h"

#include <pwd.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>

#include "daemon/dataplane/capture.h"
#include "daemon/dataplane/inbox.h"
#include "daemon/dataplane/requests.h"
#include "daemon/ports/pci_card.h"
#include "lib/base/text.h"

namespace roost {
namespace {

void MakePorts(const Config& config, Hardware& hardware) {
  for (const PortConfig& port : config.ports) {
    hardware.ports.push_back(std::make_unique<Port>(config, hardware.ports.size()));
    for (const std::string& name : port.members) {
      const auto member = std::ranges::find(config.ports, name, &PortConfig::name);
      hardware.ports.back()->AddMember(*hardware.ports[member - config.ports.begin()]);
    }
  }
}

// Sizes the buffers: enough for every queue to be full at once, so that a flood in one place
// starves no other.
Eal::Options PlanMemory(const Config& config, Hardware& hardware) {
  const size_t workers = config.workers.size();
  hardware.pool = std::make_unique<PacketPool>(
      hardware.ports,
      Inbox::MostQueued(config) + kMostHeldPackets + Captures::kMost * Capture::kQueued +
          workers * HoldLimits::Total(workers) + (workers + 1) * 2 * PacketPool::kCached);
  Eal::Options options = {.cpu = config.control.value_or(0),
                          .memory = hardware.pool->heap_bytes(),
                          .arguments = config.eal};
  for (const PortConfig& port : config.ports) {
    if (IsPciAddress(port.device)) options.pci_devices.push_back(port.device);
  }
  return options;
}

void AddFindings(const PortConfig& port, const Findings& found, Findings& all) {
  for (const auto& [weight, text] : found)
    all.push_back({weight, fmt::format("{}: {}", KindAndName(port), text)});
}

Findings ExamineDevices(const Config& config, const Eal::Options& options, bool has_huge_pages) {
  const bool declined = options.Has({"--no-huge"});
  const HugePageNeed need = {options.memory, has_huge_pages && !declined, declined};
  // Many a fault is that of all the ports.
  Findings findings;
  std::vector<std::vector<std::string>> names;
  for (const PortConfig& port : config.ports) {
    for (const Finding& finding : ExamineDevice(config, port, need)) {
      const size_t place = std::ranges::find(findings, finding) - findings.begin();
      if (place == findings.size()) findings.push_back(finding);
      names.resize(findings.size());
      names[place].push_back(port.name);
    }
  }
  for (size_t i = 0; i < findings.size(); ++i) {
    findings[i].text = fmt::format("port{} {}: {}", names[i].size() == 1 ? "" : "s",
                                   fmt::join(names[i], ", "), findings[i].text);
  }
  return findings;
}

Status StartAll(const Eal::Options& options, bool start_eal, Hardware& hardware) {
  if (start_eal) {
    ASSIGN_OR_RETURN(hardware.eal, Eal::Start(options));
  }
  RETURN_IF_ERROR(hardware.pool->Create());
  for (const auto& port : hardware.ports)
    RETURN_IF_ERROR(At(KindAndName(port->config()), port->Start(hardware.pool->For(port->id()))));
  return OkStatus();
}

}  // namespace

Config WithCpus(Config config) {
  const std::vector<int> allowed = AllowedCpus();
  if (!config.control) config.control = allowed.front();
  if (config.workers.empty()) {
    const auto other =
        std::ranges::find_if(allowed, [&](int cpu) { return cpu != config.control; });
    config.workers = {other != allowed.end() ? *other : *config.control};
  }
  return config;
}

StatusOr<Hardware> Hardware::Open(const Config& config, bool start_eal) {
  Hardware hardware;
  MakePorts(config, hardware);
  for (const auto& port : hardware.ports)
    RETURN_IF_ERROR(At(KindAndName(port->config()), port->Plan()));
  const Eal::Options options = PlanMemory(config, hardware);
  Findings findings = ExamineDevices(config, options, Eal::GetsHugePages(options));
  const Status status = std::ranges::count(findings, Finding::kDanger, &Finding::weight) == 0
                            ? StartAll(options, start_eal, hardware)
                            : Failed("a card cannot be used safely; see the lines above");
  // DPDK may have got past an obstacle.
  for (const auto& [weight, text] : findings) {
    if (weight == Finding::kAdvice) LogWarning("{}", text);
    if (weight != Finding::kAdvice && !status.ok()) LogError("{}", text);
  }
  RETURN_IF_ERROR(status);
  return hardware;
}

Findings Hardware::Examine(const Config& config) {
  Hardware hardware;
  Findings findings = ExamineCpus(config);
  MakePorts(config, hardware);
  for (size_t id = 0; id < config.ports.size(); ++id) {
    const PortConfig& port = config.ports[id];
    if (port.interface.empty()) continue;
    const StatusOr<KernelInterface> interface = KernelInterface::Open(port.interface);
    Status status = interface.ok() ? interface->Mac().status() : interface.status();
    if (status.ok()) {
      const bool has_vlans = !WantedFrames::Of(config, id).vlans.empty();
      AddFindings(port, ExamineInterface(port, *interface, has_vlans), findings);
      status = CheckKernelMtu(port, *interface);
    }
    if (!status.ok()) AddFindings(port, {{Finding::kObstacle, Message(status)}}, findings);
  }
  const Eal::Options options = PlanMemory(config, hardware);
  // A daemon that is running would give its pages back.
  const bool running = access(config.socket.c_str(), F_OK) == 0;
  std::ranges::move(
      ExamineDevices(config, options, HugePageBytes(std::nullopt, !running) > options.memory),
      std::back_inserter(findings));
  return findings;
}

Status Hardware::Grant(const Config& config, const std::string& user) {
  const passwd* const account = getpwnam(user.c_str());
  if (account == nullptr) return NotFound("there is no user {}", Quote(user));
  for (const PortConfig& port : config.ports) {
    const std::optional<PciCard> card = PciCard::Find(port.device);
    if (!card || !card->is_on_vfio()) continue;
    const std::string file = card->VfioFile();
    if (chown(file.c_str(), account->pw_uid, -1) != 0)
      return Failed("{}: cannot give {} to {}: {}", KindAndName(port), file, user,
                    std::strerror(errno));
  }
  return OkStatus();
}

}  // namespace roost
