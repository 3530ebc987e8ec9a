// Products of free variables and second-order cones, as in _sets/kinds/soc.py.
#pragma once

#include "matrix.h"

namespace sppa {

// Blocks of any kind but the first are *framed*: see kinds.h.
enum Kind { kSecondOrder, kSemidefinite, kExponential, kPower };

struct Block {
  int index, head, size;
  bool free;
  Kind kind = kSecondOrder;
  int frame = 0;         // where its U begins
  double parameter = 0;  // its order or its exponent

  int end() const { return head + size; }
  bool framed() const { return kind != kSecondOrder; }
};

struct Blocks : std::vector<Block> {
  int n = 0;
  std::vector<Block> framed;   // in the order of their frames
  int frames = 0, widest = 0;  // the entries of all those, and the size of the largest

  // A size of 0 stands for a free variable.
  template <class Sizes>
  explicit Blocks(const Sizes& sizes) {
    for (int given : sizes) {
      push_back({int(size()), n, std::max(given, 1), given == 0});
      n = back().end();
    }
  }

  // `kinds` has the index, the kind and the parameter of each framed block.
  template <class Sizes, class Kinds>
  Blocks(const Sizes& sizes, const Kinds& kinds) : Blocks(sizes) {
    for (size_t at = 0; at < kinds.size(); at += 3) {
      Block& b = (*this)[int(kinds[at])];
      b.kind = Kind(int(kinds[at + 1])), b.parameter = kinds[at + 2], b.frame = frames;
      frames += b.size * b.size, widest = std::max(widest, b.size);
      framed.push_back(b);
    }
  }
};

template <class V>
V norm1(const V* v, Block b) {
  return sum_over(v + b.head, v + b.head, b.size, [](auto u, auto) { return abs(u); });
}

template <class V>
V tail_norm(const V* v, Block b) {
  return b.size == 1 ? V{} : sqrt(dot(v + b.head + 1, v + b.head + 1, b.size - 1));
}

// (λ + √(λ² + 4μ²))/2, by its excess over max(0, λ), its slope and 1 − slope.
template <class V>
struct Kink {
  V excess{}, slope, coslope;

  Kink(V value, const V* mu) {
    V bend{};
    if (mu) {
      const V root = sqrt(value * value + 4 * *mu * *mu);
      bend = 2 * *mu * *mu / (root * (root + abs(value)));
      excess = bend * root;
    }
    slope = value > 0 ? 1 - bend : bend;
    coslope = value > 0 ? bend : 1 - bend;
  }
};

// A block with the eigenvalue `low` on (1, −w), `high` on (1, w), and `rest` elsewhere.
template <class V>
struct Eigenvalues {
  V low, high, rest;

  // The block is rest·I + plus·(eeᵀ + wwᵀ) + minus·(ewᵀ + weᵀ), where e is the cone's axis.
  V plus() const { return (low + high) / 2 - rest; }
  V minus() const { return (high - low) / 2; }

  template <class F>
  Eigenvalues map(Block b, const Eigenvalues& other, F f) const {
    const V first = f(low, other.low);
    if (b.size == 1) return {first, first, first};
    // A block of size 2 has no third eigenvalue. The smaller stands in, so as to swamp neither.
    const V second = f(high, other.high);
    return {first, second, b.size == 2 ? min(first, second) : f(rest, other.rest)};
  }

  // v times the block.
  void apply(Block b, const V* w, V* v) const {
    if (b.size == 1) {
      v[b.head] *= rest;
      return;
    }
    const V head = v[b.head], along = dot(w + b.head + 1, v + b.head + 1, b.size - 1);
    const V lower = (low - rest) * (head - along) / 2, upper = (high - rest) * (head + along) / 2;
    v[b.head] = rest * head + lower + upper;
    for (int i = b.head + 1; i < b.end(); i++) v[i] = rest * v[i] + (upper - lower) * w[i];
  }
};

// A pair (x, y), with the spectral decomposition of x − y.
template <class V>
class Pair {
 public:
  Array<V> x, y, direction, low, high;

  explicit Pair(const Blocks& blocks)
      : x(blocks.n), y(blocks.n), direction(blocks.n), low(blocks.size()), high(blocks.size()) {}

  // Take this block of both vectors, each times a factor.
  void set(Block b, const V* given_x, V x_factor, const V* given_y, V y_factor) {
    for (int i = b.head; i < b.end(); i++)
      direction[i] = (x[i] = given_x[i] * x_factor) - (y[i] = given_y[i] * y_factor);
    const V head = direction[b.head], radius = tail_norm<V>(direction, b);
    low[b.index] = head - radius, high[b.index] = head + radius;
    direction[b.head] = V{};
    if (b.size == 1) return;
    const V inverse = reciprocal(radius);
    for (int i = b.head + 1; i < b.end(); i++) direction[i] *= inverse;
  }

  // x − P_μ(x − y), which is also y − P_μ(y − x). It takes the form that subtracts less. With D
  // the derivative of P_μ, `slopes` gets D and I − D. A null `mu` means no smoothing.
  void natural_map(Block b, const V* mu, V* out, Eigenvalues<V>* slopes = nullptr) const {
    const V zero{}, one = zero + 1, lo = low[b.index], hi = high[b.index];
    if (b.free) {
      out[b.head] = y[b.head];
      if (slopes) slopes[0] = {one, one, one}, slopes[1] = {zero, zero, zero};
      return;
    }
    const Kink<V> first(lo, mu), second = b.size == 1 ? first : Kink<V>(hi, mu);
    const Mask<V> use_y = lo + hi > 0;
    const V u = positive(use_y ? -lo : lo) + first.excess;
    const V v = positive(use_y ? -hi : hi) + second.excess;
    out[b.head] = (use_y ? y[b.head] : x[b.head]) - (u + v) / 2;
    for (int i = b.head + 1; i < b.end(); i++)
      out[i] = (use_y ? y[i] : x[i]) - (v - u) / 2 * direction[i];
    if (!slopes) return;

    slopes[0] = {first.slope, second.slope, second.slope};
    slopes[1] = {first.coslope, second.coslope, second.coslope};
    if (b.size == 1) return;
    const V excess = first.excess + second.excess;
    const V above = positive(lo) + positive(hi) + excess;
    const V below = positive(-lo) + positive(-hi) + excess, inverse = 1 / (above + below);
    slopes[0].rest = lo == hi ? second.slope : above * inverse;
    slopes[1].rest = lo == hi ? second.coslope : below * inverse;
  }
};

template <class V>
void project(Block b, V* x) {
  if (b.free) return;
  const V radius = tail_norm(x, b), edge = positive(x[b.head] + radius) / 2;
  const Mask<V> inside = x[b.head] >= radius;
  x[b.head] = inside ? x[b.head] : edge;
  if (b.size == 1) return;
  const V factor = inside ? splat<V>(1) : edge * reciprocal(radius);
  for (int i = b.head + 1; i < b.end(); i++) x[i] *= factor;
}

}  // namespace sppa
