// Frames and API requests, through a whole daemon on an in-memory port. The fuzzer's thread is the
// worker. Tables keep what earlier inputs left in them.
#include <rte_ethdev.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <future>

#include "daemon/api/handlers.h"
#include "daemon/control/appliance.h"
#include "daemon/worker/worker.h"
#include "lib/net/checksum.h"
#include "lib/net/offload.h"
#include "tests/fuzz/targets.h"

namespace roost::fuzz {
namespace {

Config Settings() {
  Config config;
  config.control = AllowedCpus().back();
  config.workers = {AllowedCpus().front()};
  config.flows.capacity = 1000;
  config.connections.capacity = 100;
  config.icmp_errors_per_second = 1'000'000;
  PortConfig& port = config.ports.emplace_back();
  port.name = "lan";
  port.device = "net_ring_lan";
  port.mac = {{2, 0, 0, 0, 1, 1}};
  port.addresses = {*ParseInterfaceAddress("192.0.2.1/24"),
                    *ParseInterfaceAddress("2001:db8:1::1/64")};
  config.vlans.push_back({{"lan.7", {*ParseInterfaceAddress("198.51.100.1/24")}, 576}, 0, 7});
  return config;
}

class Daemon {
 public:
  // It lives as long as the process.
  static Daemon& Get() {
    static Daemon& daemon = *new Daemon(Settings());
    return daemon;
  }

  std::string Ask(std::string_view request) {
    const FileDescriptor client(socket(AF_UNIX, SOCK_STREAM, 0));
    Expect(connect(client.get(), reinterpret_cast<sockaddr*>(&address_), address_size_) == 0,
           "the daemon listens");
    send(client.get(), request.data(), request.size(), MSG_NOSIGNAL);
    shutdown(client.get(), SHUT_WR);
    std::string answer;
    std::array<char, 4096> part{};
    for (ssize_t size = 0; size = read(client.get(), part.data(), part.size()), size > 0;)
      answer.append(part.data(), size);
    return answer;
  }

  void Post(std::string_view path, std::string_view body) {
    Expect(Ask(fmt::format("POST {} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{}", path, body.size(),
                           body))
               .starts_with("HTTP/1.1 200"),
           body);
  }

  void Receive(Bytes frame) {
    rte_mbuf* packet = rte_pktmbuf_alloc(dataplane_.pool->get());
    Expect(packet != nullptr, "buffers do not leak");
    packet->pkt_len = packet->data_len = frame.size();
    std::ranges::copy(frame, FrameOf(packet));
    Expect(rte_eth_tx_burst(dataplane_.ports[0]->device(), 0, &packet, 1) == 1, "the ring drains");
    // What the ring port sends comes back to it, and is dropped as another's.
    dataplane_.rcu.Online(0);
    while (worker_.Poll() != 0) dataplane_.counters[0].polls.Add();
    dataplane_.rcu.Offline(0);
  }

 private:
  explicit Daemon(const Config& config)
      : dataplane_(config, *Hardware::Open(config)),
        appliance_(config, dataplane_, loop_),
        worker_(dataplane_, 0) {
    // Binding to no name picks a free abstract one.
    auto* const address = reinterpret_cast<sockaddr*>(&address_);
    Expect(bind(listener_.get(), address, sizeof(sa_family_t)) == 0 &&
               listen(listener_.get(), 1) == 0 &&
               getsockname(listener_.get(), address, &address_size_) == 0,
           "a socket can be made");
    loop_.Spawn(Start());
    std::thread([this] { loop_.Run(); }).detach();
    Post("/v1/routes", R"({"prefix":"10.0.0.0/8","nexthops":[{"via":"198.51.100.2"}]})");
    Post("/v1/routes", R"({"prefix":"::/0","nexthops":[{"via":"2001:db8:1::2"},)"
                       R"({"via":"2001:db8:1::3"}]})");
    Post("/v1/rules", R"({"priority":1,"protocol":"tcp","dport":"22","action":"reject"})");
    Post("/v1/rules", R"({"priority":2,"state":"related","action":"accept"})");
    Post("/v1/sets/load?name=a", R"("10.1.0.0/16")");
    Post("/v1/rules", R"({"priority":3,"to":"@a","not":{"oif":"lan","icmp_code":"1,2"},)"
                      R"("action":"limit","rate":"9pps","per_source":true})");
  }

  Task<> Start() {
    Status started = co_await appliance_.Recall();
    if (started.ok()) started = co_await appliance_.Start();
    Expect(started.ok(), Message(started));
    co_await Serve(appliance_, loop_, listener_.get(), Audience::kOperators);
  }

  Loop loop_;
  Dataplane dataplane_;
  Appliance appliance_;
  Worker worker_;
  FileDescriptor listener_{socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0)};
  sockaddr_un address_ = {AF_UNIX};
  socklen_t address_size_ = sizeof(address_);
};

// A buffer has room behind its frame, where the sanitizer sees nothing. Here there is none.
template <typename Family>
void ParseTightly(Bytes payload) {
  if (payload.size() < sizeof(IpHeader<Family>) || !IsWhole<Family>(payload.data(), payload.size()))
    return;
  const Bytes whole = payload.first(HeaderAt<IpHeader<Family>>(payload.data()).packet_size());
  const Datagram packet(whole.begin(), whole.end());
  FlowKey<Family> key;
  const PacketTraits traits = ParseTransport(packet, key);
  track::TupleOf(packet, key, traits);
  HasUnfinishedChecksum(packet);
  if (Family::kIsV6) ParseNdp(packet);
  if (const auto message = ParseIcmp(packet); message && message->IsError()) QuotedEcho(*message);
  if (DeservesError(packet)) ErrorAbout(packet, IcmpError::kNoRoute, 0);
  Reassembler().Add(packet, Clock::now());
}

}  // namespace

void Packets(std::string_view input) {
  constexpr size_t kLongestFrame = 1518;
  Datagram frame(input.begin(), input.begin() + std::min(input.size(), kLongestFrame));
  if (frame.size() > sizeof(EthernetHeader)) {
    const Bytes payload = Bytes(frame).subspan(sizeof(EthernetHeader));
    ParseArp(payload);
    ParseTightly<Ipv4>(payload);
    ParseTightly<Ipv6>(payload);
    // A fuzzer seldom gets past a checksum.
    if (payload.size() >= sizeof(Ipv4Header) && IsWhole<Ipv4>(payload.data(), payload.size())) {
      Daemon::Get().Receive(frame);
      UpdateChecksum(HeaderAt<Ipv4Header>(frame.data() + sizeof(EthernetHeader)));
    }
  }
  Daemon::Get().Receive(frame);
}

// Virtio's header, and a frame.
void Offloads(std::string_view input) {
  if (input.size() < sizeof(Offload)) return;
  const auto offload = LoadRaw<Offload>(input.data());
  Datagram frame(input.begin() + sizeof(offload), input.end());
  std::vector<Datagram> cuts;
  for (Segments segments(frame, offload); !segments.empty();) {
    Datagram cut(segments.longest());
    cut.resize(segments.CutNext(cut.data()));
    cuts.emplace_back(cut.begin(), cut.end());
  }
  FinishChecksum(frame, offload);
  Expect(!Merger(frame).Add(frame), "no frame follows itself");
  if (cuts.size() < 2) return;

  Merger merger(cuts[0]);
  size_t joined = 1;
  while (joined < cuts.size() && merger.Add(cuts[joined])) ++joined;
  if (joined == 1) return;
  std::array<uint8_t, Merger::kMostHeaders> headers;
  const Offload merged = merger.WriteHeaders(headers);
  Datagram whole(headers.begin(), headers.begin() + merged.header_size);
  for (size_t i = 0; i < joined; ++i) Append(whole, Bytes(cuts[i]).subspan(merged.header_size));
  Segments again(whole, merged);
  for (size_t i = 0; i < joined; ++i) {
    Expect(!again.empty(), "no segment is lost");
    Datagram cut(again.longest());
    cut.resize(again.CutNext(cut.data()));
    // The fuzzer's sum of the pseudo-header is seldom right.
    const size_t checksum = merged.checksum_start + merged.checksum_offset;
    StoreRaw(&cut[checksum], LoadRaw<uint16_t>(&cuts[i][checksum]));
    Expect(cut == cuts[i], "what is merged is cut into the same frames");
  }
  Expect(again.empty(), "no segment is added");
}

void Api(std::string_view input) {
  const std::string answer = Daemon::Get().Ask(input);
  Expect(answer.empty() || answer.starts_with("HTTP/1.1 "), "an answer is HTTP");
  Daemon::Get().Receive({});
}

}  // namespace roost::fuzz
