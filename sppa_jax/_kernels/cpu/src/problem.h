// An affine problem with its iterate, its scaling and its Newton step: _core/problem.py and
// _core/newton.py for F(x) = Mx + q.
#pragma once

#include "system.h"

namespace sppa {

// The tuned numbers. _solvers/compiled.py takes each from where the JAX code defines it.
#define SPPA_SETTINGS(X)                                                                 \
  X(smoothing) X(extra_blocks) X(proximal) X(least_shift) X(resting) /* of a step */     \
  X(slack) X(decay) X(tie) X(gain) X(patience) /* of the search and of progress */       \
  X(review) X(rounding) X(visible) X(kink) X(far) X(far_out) X(epsilon) /* the judge's */ \
  X(cancelled) X(near_zero) X(unresolved) X(nearly_singular) /* of finishing */          \
  X(attempt_steps) X(trials) X(finishing_steps) /* the most of each */

#define SPPA_FIELD(name) double name;
struct Settings {
  SPPA_SETTINGS(SPPA_FIELD)
};

// What a solve reports beside x and y.
enum Figure { kSolved, kSteps, kResidual, kDegenerate, kError, kUnique, kFigures };

template <class V, class Linear = System<V>>
class Problem {
 public:
  using T = Number<V>;
  static constexpr bool kFramed = Linear::kFramed;
  const Blocks& blocks;
  const Settings& settings;
  const int n;
  Linear system;  // which holds M, and 1/√α for each variable
  Array<V> q, x, y;  // in the caller's units
  Array<V> scale, data;  // √α and the size of the data, by block
  V largest_data{};
  typename Linear::Pairs scaled;  // √α·x and y/√α
  Array<V> phi;    // the smoothed natural map there
  std::vector<Eigenvalues<V>> slopes;  // of P_μ

  template <class Layout>
  Problem(const Layout& blocks, const Settings& settings, bool psd)
      : blocks(blocks), settings(settings), n(blocks.n), system(blocks), q(n), x(n), y(n),
        scale(blocks.size()), data(blocks.size()), scaled(blocks), phi(n), slopes(blocks.size()),
        psd_(psd), given_(blocks), spare_(n) {
    system.frame_of_A = system.frame_of_B = scaled.direction;
    if constexpr (kFramed) system.frames = scaled.framed.U;
  }

  // Whether M is what a Cholesky factor takes it for, as far as rounding can tell.
  Mask<V> keeps_promise() const {
    const Matrix<V>& M = system.J;
    V excess{};
    for (int i = 0; psd_ && i < n; i++) {
      V gap{};
      for (int j = 0; j < i; j++) gap += abs(M[i][j] - M[j][i]) * system.unit[j];
      excess = max(excess, gap * system.unit[i]);
    }
    return excess <= std::sqrt(kEps<V>);
  }

  // The diagonal gives the scales. Unless M is semidefinite, Ruiz sweeps follow.
  void equilibrate() {
    for (Block b : blocks) {
      V trace{};
      for (int i = b.head; i < b.end(); i++) trace += abs(system.J[i][i]);
      scale[b.index] = sqrt(trace / T(b.size));
    }
    // A block with a zero diagonal takes its scale from those that it is coupled to.
    Mask<V> unknown = lacks_scale();
    for (int turn = 0; turn < 2 && any(unknown); turn++)
      sweep([](V own, V rows) { return own > 0 ? own : rows; });
    for (Block b : blocks) scale[b.index] = scale[b.index] > 0 ? scale[b.index] : V{} + 1;
    for (int turn = 0; turn < 2 && !psd_; turn++)
      sweep([](V own, V rows) { return rows > 0 ? sqrt(own * rows) : own; });
    take_scales();
  }

  void take_scales() { set_units(), measure_data(); }

  void evaluate() { system.J.affine(y, x, q); }

  void decompose(Block b, V weight = V{} + 1) {
    scaled.set(b, x, scale[b.index], y, system.unit[b.head] * weight);
  }

  // The largest norm of a block of the natural map, in the caller's units. `max` may drop a NaN,
  // which `Judge::is_in_range` then finds.
  V residual() {
    V worst{};
    for (Block b : blocks) {
      given_.set(b, x, V{} + 1, y, V{} + 1);
      given_.natural_map(b, nullptr, spare_);
      worst = max(worst, dot<V>(spare_ + b.head, spare_ + b.head, b.size));
    }
    return sqrt(worst);
  }

  V largest_x() const {
    V largest{};
    for (Block b : blocks)
      for (int i = b.head; i < b.end(); i++) largest = max(largest, abs(x[i]) * scale[b.index]);
    return largest;
  }

  // This block of the equation x = P_μ(x − weight·F(x)), with the proximal term δ.
  void linearise(Block b, const V* mu, V delta, V weight = V{} + 1) {
    Eigenvalues<V> both[2];
    scaled.natural_map(b, mu, phi, both);
    if constexpr (kFramed)
      if (b.framed()) {
        V largest{};
        for (int i = b.head; i < b.end(); i++) {
          const V slope = scaled.framed.slope[i];
          system.framed_B[i] = weight * slope, largest = max(largest, slope);
          system.framed_A[i] = scaled.framed.coslope[i] + delta * weight * slope;
        }
        slopes[b.index] = {largest, largest, largest};
        return;
      }
    const auto& [D, E] = both;
    slopes[b.index] = D;
    system.B[b.index] = D.map(b, D, [=](V d, V) { return weight * d; });
    system.A[b.index] = E.map(b, D, [=](V e, V d) { return e + delta * weight * d; });
  }

  // Factorise the system, and put the scaled Newton step in dx.
  void solve(V* dx) {
    system.factorise_quickly(psd_);
    for (int i = 0; i < n; i++) dx[i] = -phi[i];
    system.solve(dx);
  }

  // Whether the block is clearly at the apex.
  Mask<V> resting(Block b) const {
    return max(slopes[b.index].low, slopes[b.index].high) < T(settings.resting);
  }

 private:
  const bool psd_;
  typename Linear::Pairs given_;
  Array<V> spare_;

  Mask<V> lacks_scale() const {
    Mask<V> lacks{};
    for (Block b : blocks) lacks |= scale[b.index] == 0;
    return lacks;
  }

  void set_units() {
    for (Block b : blocks) std::fill_n(system.unit + b.head, b.size, reciprocal(scale[b.index]));
  }

  // Update each scale from the typical largest entry of its rows, with the columns scaled.
  template <class F>
  void sweep(F update) {
    set_units();
    for (Block b : blocks) {
      V rows{};
      for (int i = b.head; i < b.end(); i++) rows += system.J.largest_term(i, system.unit);
      scale[b.index] = update(scale[b.index], rows / T(b.size));
    }
  }

  // `DataNorms`: the residual at x = 0.
  void measure_data() {
    V largest{}, least = splat<V>(kInf<V>);
    for (Block b : blocks) {
      scaled.set(b, q, V{}, q, system.unit[b.head]);
      scaled.natural_map(b, nullptr, phi);
      const V size = norm1<V>(scaled.y, b), own = norm1<V>(phi, b);
      data[b.index] = own < T(4 * settings.epsilon) * size ? V{} : own;
      largest = max(largest, data[b.index]);
      least = size > 0 ? min(least, size) : least;
    }
    largest_data = largest > 0 ? largest : least;
  }
};

}  // namespace sppa
