#include "lib/formats/packets/sflow.h"

#include <initializer_list>
#include <utility>

namespace roost::sflow {
namespace {

constexpr uint32_t kCheckSequence = 4;
constexpr uint32_t kUnknown = UINT32_MAX;

void PutWords(Datagram& out, std::initializer_list<uint64_t> words) {
  for (const uint64_t word : words) {
    for (int shift = 24; shift >= 0; shift -= 8) out.push_back(word >> shift);
  }
}

void PutOpaque(Datagram& out, Bytes bytes) {
  PutWords(out, {bytes.size()});
  out.insert(out.end(), bytes.begin(), bytes.end());
  out.resize(out.size() + -bytes.size() % 4);
}

// Samples and their records alike are a format and a body.
void PutRecord(Datagram& out, uint32_t format, const Datagram& body) {
  PutWords(out, {format});
  PutOpaque(out, body);
}

}  // namespace

void Writer::Add(const FlowSample& sample) {
  constexpr uint32_t kFlowSample = 1;
  constexpr uint32_t kSampledHeader = 1;
  constexpr uint32_t kEthernet = 1;
  Datagram header;
  PutWords(header, {kEthernet, sample.length + kCheckSequence, kCheckSequence});
  PutOpaque(header, sample.header);
  Datagram body;
  // The way out is not known yet, and one record follows.
  PutWords(body, {sample.sequence, sample.port, sample.rate, sample.pool, sample.lost, sample.port,
                  0, 1});
  PutRecord(body, kSampledHeader, header);
  PutRecord(samples_, kFlowSample, body);
  ++count_;
}

void Writer::Add(const CounterSample& sample) {
  constexpr uint32_t kCounterSample = 2;
  constexpr uint32_t kInterfaceCounters = 1;
  constexpr uint32_t kPortName = 1005;
  constexpr uint32_t kEthernet = 6;
  constexpr uint32_t kFullDuplex = 1;
  const uint64_t in = sample.rx_bytes + kCheckSequence * sample.rx_packets;
  const uint64_t out = sample.tx_bytes + kCheckSequence * sample.tx_packets;
  Datagram counters;
  PutWords(counters, {sample.port, kEthernet, sample.bits_per_second >> 32, sample.bits_per_second,
                      kFullDuplex, (sample.enabled ? 1U : 0U) | (sample.up ? 2U : 0U)});
  // All frames count as unicast. Then come multicast, broadcast, discards and errors.
  PutWords(counters, {in >> 32, in, sample.rx_packets, kUnknown, kUnknown, sample.rx_missed,
                      kUnknown, kUnknown});
  PutWords(counters,
           {out >> 32, out, sample.tx_packets, kUnknown, kUnknown, kUnknown, kUnknown, 0});
  Datagram name;
  PutOpaque(name, {reinterpret_cast<const uint8_t*>(sample.name.data()), sample.name.size()});
  Datagram body;
  PutWords(body, {sample.sequence, sample.port, 2});
  PutRecord(body, kInterfaceCounters, counters);
  PutRecord(body, kPortName, name);
  PutRecord(samples_, kCounterSample, body);
  ++count_;
}

Datagram Writer::Finish(const IpAddress& agent, uint32_t uptime_milliseconds) {
  constexpr uint32_t kVersion = 5;
  Datagram out;
  PutWords(out, {kVersion, agent.is_v6() ? 2U : 1U});
  out.insert(out.end(), agent.bytes().begin(), agent.bytes().end());
  PutWords(out, {0, ++sequence_, uptime_milliseconds, std::exchange(count_, 0)});
  out.insert(out.end(), samples_.begin(), samples_.end());
  samples_.clear();
  return out;
}

}  // namespace roost::sflow
