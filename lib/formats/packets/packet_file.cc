#include "lib/formats/packets/packet_file.h"

#include <pcap/pcap.h>

#include <algorithm>
#include <cstdio>

#include "lib/base/text.h"
#include "lib/formats/packets/link_layer.h"
#include "lib/formats/packets/pcapng_reader.h"
#include "lib/formats/text/line_reader.h"

namespace roost {
namespace {

class CaptureReader : public PacketReader {
 public:
  explicit CaptureReader(Input& input) : input_(input), capture_(nullptr, pcap_close) {}

  Status Open() {
    char error[PCAP_ERRBUF_SIZE] = "";
    FILE* const stream = fopencookie(this, "r", {.read = Supply});
    capture_.reset(pcap_fopen_offline(stream, error));
    if (!capture_) {
      static_cast<void>(std::fclose(stream));
      return At(input_.name(), Fault(error));
    }
    link_ = pcap_datalink(capture_.get());
    return IpInFrame(link_, {}) ? OkStatus() : At(input_.name(), UnknownLinkType(link_));
  }

  StatusOr<std::optional<PacketRecord>> Next() override {
    pcap_pkthdr* header = nullptr;
    const uint8_t* data = nullptr;
    ++number_;
    const int result = pcap_next_ex(capture_.get(), &header, &data);
    if (result == PCAP_ERROR_BREAK && read_status_.ok()) return std::nullopt;
    if (result != 1) {
      return At(fmt::format("{}: packet {}", input_.name(), number_),
                Fault(pcap_geterr(capture_.get())));
    }
    return PacketRecord{
        IpInFrame(link_, {data, header->caplen}).value_or(Bytes()), std::nullopt,
        static_cast<double>(header->ts.tv_sec) + 1e-6 * static_cast<double>(header->ts.tv_usec)};
  }

 private:
  Status Fault(const char* error) const {
    return read_status_.ok() ? Invalid("{}", Escape(error)) : read_status_;
  }

  static ssize_t Supply(void* cookie, char* to, size_t most) {
    auto& self = *static_cast<CaptureReader*>(cookie);
    const StatusOr<std::string_view> bytes = self.input_.Peek(1);
    self.read_status_.Update(bytes.status());
    if (!bytes.ok()) return -1;
    const size_t size = bytes->copy(to, most);
    self.input_.Skip(size);
    return static_cast<ssize_t>(size);
  }

  Input& input_;
  Status read_status_;
  std::unique_ptr<pcap_t, void (*)(pcap_t*)> capture_;
  int link_ = 0;
  uint64_t number_ = 0;
};

class TraceReader : public PacketReader {
 public:
  explicit TraceReader(Input& input) : lines_(input) {}

  StatusOr<std::optional<PacketRecord>> Next() override {
    ASSIGN_OR_RETURN(const std::optional<std::string_view> line, lines_.NextContent());
    if (!line) return std::nullopt;
    const StatusOr<FlowTuple> tuple = Parse(*line);
    if (!tuple.ok()) return lines_.Here(tuple.status());
    return PacketRecord{{}, *tuple};
  }

 private:
  static StatusOr<IpAddress> ParseTraced(std::string_view word) {
    if (word.find_first_of(".:") != std::string_view::npos) return ParseAddress(word);
    ASSIGN_OR_RETURN(const auto number, ParseNumber<uint32_t>(word, "an address in a trace"));
    return Address<Ipv4>::FromNumber(number);
  }

  static StatusOr<FlowTuple> Parse(std::string_view line) {
    Words words(line);
    FlowTuple tuple;
    ASSIGN_OR_RETURN(tuple.source, ParseTraced(words.Next()));
    ASSIGN_OR_RETURN(tuple.destination, ParseTraced(words.Next()));
    ASSIGN_OR_RETURN(tuple.source_port, ParseNumber<uint16_t>(words.Next(), "the source port"));
    ASSIGN_OR_RETURN(tuple.destination_port,
                     ParseNumber<uint16_t>(words.Next(), "the destination port"));
    ASSIGN_OR_RETURN(tuple.protocol, ParseNumber<uint8_t>(words.Next(), "the protocol"));
    if (tuple.source.is_v6() != tuple.destination.is_v6()) {
      return Invalid("the two addresses are not of one family");
    }
    return tuple;
  }

  LineReader lines_;
};

}  // namespace

bool LooksLikeCapture(std::string_view start) {
  if (start.size() < 4) return false;
  const auto magic = LoadRaw<uint32_t>(start.data());
  return std::ranges::any_of(
      std::array{0xa1b2c3d4U, 0xa1b23c4dU, 0xa1b2cd34U, 0x0a0d0d0aU},
      [&](uint32_t known) { return magic == known || magic == SwapBytes(known); });
}

StatusOr<std::unique_ptr<PacketReader>> OpenPackets(Input& input) {
  const StatusOr<std::string_view> start = input.Peek(256);
  if (!start.ok()) return At(input.name(), start.status());
  if (!LooksLikeCapture(*start)) {
    if (!LooksLikeText(*start))
      return Invalid("{}:1: this is neither a capture nor a trace; {}", input.name(),
                     kEncodingAdvice);
    return std::make_unique<TraceReader>(input);
  }
  if (start->starts_with("\n\r\r\n")) return NewPcapngReader(input);
  auto reader = std::make_unique<CaptureReader>(input);
  RETURN_IF_ERROR(reader->Open());
  return reader;
}

}  // namespace roost
