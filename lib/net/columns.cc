#include "lib/net/columns.h"

#include "lib/net/columns_avx2.h"
#include "lib/net/columns_avx512.h"

namespace roost {
namespace {

template <bool Keys, typename Family>
Unusual ReadWith(Isa isa, const AddressFilter& filter, Columns<Family>& columns) {
  constexpr size_t kFewestForVectors = 3;
  constexpr size_t kFewestForSixteen = 9;
  if constexpr (!Family::kIsV6) {
    if (isa == Isa::kAvx512 && columns.size >= kFewestForSixteen)
      return WithAvx512([&] { return Avx512Columns::Read<Keys>(filter, columns); });
    if (isa != Isa::kPortable && columns.size >= kFewestForVectors)
      return WithAvx2([&] { return Avx2Columns::Read<Keys>(filter, columns); });
  }
  return WithBits(isa, [&] { return PortableColumns::Read<Keys>(filter, columns); });
}

}  // namespace

template <typename Family>
Unusual ReadColumns(Isa isa, const AddressFilter& filter, bool keys, Columns<Family>& columns) {
  return keys ? ReadWith<true>(isa, filter, columns) : ReadWith<false>(isa, filter, columns);
}

template Unusual ReadColumns(Isa, const AddressFilter&, bool, Columns<Ipv4>&);
template Unusual ReadColumns(Isa, const AddressFilter&, bool, Columns<Ipv6>&);

}  // namespace roost
