// What the kernels read from XLA's buffers and write to them, in either dtype.
#pragma once

#include <functional>
#include <numeric>

#include "batch.h"
#include "problem.h"

#define SETTING(name) ::xla::ffi::StructMember<double>(#name)
#define NEXT_SETTING(name) , SETTING(name)
#define REGISTER(...) XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(__VA_ARGS__)  // splits after expanding
REGISTER(sppa::Settings SPPA_SETTINGS(NEXT_SETTING));

namespace sppa {

inline int as_int(int64_t v) { return int(std::min<int64_t>(v, std::numeric_limits<int>::max())); }

// The members of an operand, each of which has the last `axes` of its axes. Any axis may be empty.
inline int64_t members(ffi::AnyBuffer buffer, int axes) {
  const auto shape = buffer.dimensions();
  return std::accumulate(shape.begin(), shape.end() - axes, int64_t(1), std::multiplies<>());
}

// Those of a batch whose operands have so many, where one member is shared by all.
inline int64_t broadcast(int64_t first, int64_t second) { return first == 1 ? second : first; }

// The entries that each of `count` members has in a result.
inline int64_t entries_of(ffi::AnyBuffer result, int64_t count) {
  return count ? int64_t(result.element_count()) / count : 0;
}

// An operand with `size` entries for each member, or for all of them together.
struct Operand {
  ffi::AnyBuffer buffer;
  int64_t size;

  int64_t stride() const { return int64_t(buffer.element_count()) == size ? 0 : size; }

  template <class V>
  const Number<V>* data() const { return buffer.typed_data<Number<V>>(); }

  template <class V>
  void load(Group<V> group, V* to, int64_t offset, int count) const {
    if (buffer.element_type() == ffi::F32) group.load(to, data<float>() + offset, stride(), count);
    else group.load(to, data<double>() + offset, stride(), count);
  }

  template <class V>
  V scalar(Group<V> group, int64_t offset = 0) const {
    V value;
    load(group, &value, offset, 1);
    return value;
  }
};

template <class V>
void store(Group<V> group, ffi::AnyBuffer to, int64_t stride, const V* from, int size,
           int64_t offset = 0) {
  if (to.element_type() == ffi::F32)
    group.store(to.typed_data<float>() + offset, stride, from, size);
  else group.store(to.typed_data<double>() + offset, stride, from, size);
}

// The entries of an operand, one after another.
template <class V>
struct Parts {
  const Operand& operand;
  Group<V> group;
  int64_t offset = 0;

  void vector(V* to, int size) { operand.load(group, to, offset, size), offset += size; }
  V scalar() { return operand.scalar(group, offset++); }

  // `BlockDiagonal.packed`, which has the eigenvalues of the `framed` blocks after each spectrum.
  void block_diagonal(V* frame, int n, std::vector<Eigenvalues<V>>& blocks,
                      const std::vector<Block>& framed = {}, V* values = nullptr) {
    using Own = Eigenvalues<V>;
    vector(frame, n);
    for (auto spectrum : {&Own::low, &Own::high, &Own::rest}) {
      for (Own& block : blocks) block.*spectrum = scalar();
      for (Block b : framed) vector(values + b.head, b.size);
    }
  }
};

}  // namespace sppa
