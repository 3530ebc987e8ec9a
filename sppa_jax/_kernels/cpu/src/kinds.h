// The cones that bring their own frames, and what follows for all of them: _sets/kinds/base.py.
// A kind's methods take one block's entries:
//   add_centre(v, t)                v += t·e
//   is_inside(v, dual)              whether v is in the interior of the cone, or of its dual
//   slopes(z, to)                   the derivative of the projection, without smoothing
//   near_kink(z, margin)            whether that jumps within the margin
//   terms(to, U, sizes)             the size of what each entry of Uᵀv is summed from
//   metric(x, s, U, h, kept)        the scaling H, and in `kept`, twice U's size, its parts
//   correction(to, x, dx, ds, t, kept)   the second-order term of a step, less t·(−∇f(x))
#pragma once

#include "nonsymmetric.h"
#include "semidefinite.h"

namespace sppa {

// Working memory for all kinds. Methods here take whole vectors.
template <class V>
class Kinds {
 public:
  explicit Kinds(const Blocks& blocks)
      : work_(2 * Semidefinite<V>::kMatrices * blocks.widest), first_(blocks.widest),
        second_(blocks.widest) {}

  template <class Visit>
  auto visit(Block b, Visit with) {
    if (b.kind == kSemidefinite) return with(Semidefinite<V>(int(b.parameter), work_));
    if (b.kind == kExponential) return with(Dual<V, Exponential<V>>({}));
    return with(Dual<V, Power<V>>(Power<V>(b.parameter)));
  }

  void add_centre(Block b, V* v, V times) {
    visit(b, [&](auto kind) { kind.add_centre(v + b.head, times); });
  }

  // `Geometry.sizes`: x, or a copy in `spare` in which a matrix's entries share their sizes.
  const V* sizes(const Blocks& blocks, const V* x, V* spare) {
    if (blocks.framed.empty()) return x;
    std::copy_n(x, blocks.n, spare);
    for (Block b : blocks.framed) {
      if (b.kind != kSemidefinite) continue;
      const V shared = sqrt(inner(x + b.head, x + b.head, b.size) / b.parameter);
      for (int i = b.head; i < b.end(); i++) spare[i] = max(abs(x[i]), shared);
    }
    return spare;
  }

  // Whether y is inside the dual cone, by a margin that the JAX judge's does not reach.
  Mask<V> is_clearly_inside(Block b, const V* y) {
    V largest{};
    for (int i = 0; i < b.size; i++) largest = max(largest, abs(first_[i] = y[b.head + i]));
    return visit(b, [&](auto kind) {
      return kind.add_centre(first_, -2e-3 * largest), kind.is_inside(first_, true);
    });
  }

  // The larger of `rate` and that of this block, by bisection. Most blocks need just one test.
  V rate(Block b, const V* x, const V* s, const V* dx, const V* ds, V rate) {
    constexpr int kHalvings = 8;
    return visit(b, [&](auto kind) {
      V length = 1 / rate;
      for (bool dual : {false, true}) {
        const V *v = (dual ? s : x) + b.head, *dv = (dual ? ds : dx) + b.head;
        auto fits = [&](V t) {
          for (int i = 0; i < b.size; i++) first_[i] = v[i] + t * dv[i];
          return kind.is_inside(first_, dual);
        };
        const Mask<V> whole = fits(length);
        if (!any(!whole)) continue;
        V found = kEps<V> * length, more = length / 2;
        for (int i = 0; i < kHalvings; i++, more /= 2)
          found = fits(found + more) ? found + more : found;
        length = whole ? length : found, rate = whole ? rate : 1 / found;
      }
      return rate;
    });
  }

 protected:
  Array<V> work_, first_, second_;
};

// The framed blocks of a pair (x, y), with the derivative D of the projection at x − y.
template <class V>
class FramedPair : public Kinds<V> {
 public:
  Array<V> U, slope, coslope;

  explicit FramedPair(const Blocks& blocks)
      : Kinds<V>(blocks), U(blocks.frames), slope(blocks.n), coslope(blocks.n) {}

  Frame<V> frame(Block b) const { return {U + b.frame, b.size}; }

  void set(Block b, const V* x, const V* y) {
    for (int i = 0; i < b.size; i++) first_[i] = x[b.head + i] - y[b.head + i];
    const Slopes<V> to{U + b.frame, slope + b.head, coslope + b.head};
    this->visit(b, [&](auto kind) { kind.slopes(first_, to); });
  }

  Mask<V> near_kink(Block b, const V* x, const V* y, V margin) {
    for (int i = 0; i < b.size; i++) first_[i] = x[b.head + i] - y[b.head + i];
    return this->visit(b, [&](auto kind) { return kind.near_kink(first_, margin); });
  }

  // (I − D)x + Dy, which is x − P(x − y).
  void natural_map(Block b, const V* x, const V* y, V* out) {
    turned_map(b, x, y), frame(b).turn_back(out + b.head, first_);
  }

  // For x and y as they were `set`, whose entries may move by a share of their `units` and `sizes`.
  V backward_error(Block b, const V* x, const V* y, const V* units, const V* sizes, V* spare) {
    turned_map(b, x, y);
    this->visit(b, [&](auto kind) {
      kind.terms(second_, U + b.frame, units + b.head);
      kind.terms(spare, U + b.frame, sizes + b.head);
    });
    V worst{};
    for (int i = 0; i < b.size; i++) {
      const V terms = coslope[b.head + i] * second_[i] + slope[b.head + i] * spare[i];
      const V error = ratio(abs(first_[i]), terms);
      worst = error >= 0 ? max(worst, error) : splat<V>(kInf<V>);
    }
    return worst;
  }

 private:
  using Kinds<V>::first_, Kinds<V>::second_;

  void turned_map(Block b, const V* x, const V* y) {
    frame(b).turn(first_, x + b.head), frame(b).turn(second_, y + b.head);
    for (int i = 0; i < b.size; i++)
      first_[i] = coslope[b.head + i] * first_[i] + slope[b.head + i] * second_[i];
  }
};

// `Pair` for blocks of every kind. The framed ones are not smoothed.
template <class V>
class AnyPair : public Pair<V> {
 public:
  using Pair<V>::x, Pair<V>::y;
  FramedPair<V> framed;

  explicit AnyPair(const Blocks& blocks) : Pair<V>(blocks), framed(blocks) {}

  void set(Block b, const V* given_x, V x_factor, const V* given_y, V y_factor) {
    Pair<V>::set(b, given_x, x_factor, given_y, y_factor);
    if (b.framed()) framed.set(b, x, y);
  }

  void natural_map(Block b, const V* mu, V* out, Eigenvalues<V>* slopes = nullptr) {
    b.framed() ? framed.natural_map(b, x, y, out) : Pair<V>::natural_map(b, mu, out, slopes);
  }
};

}  // namespace sppa
