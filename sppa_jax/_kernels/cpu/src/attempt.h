// The first attempt of the default solver, _solvers/shifted. Where that would restart or look
// for a certificate, a lane gives up.
#pragma once

#include "problem.h"

namespace sppa {

template <class V, class P = Problem<V>>
class Attempt {
 public:
  V steps{};

  explicit Attempt(P& problem)
      : p_(problem), s_(problem.settings), n_(problem.n), start_(n_), dx_(n_) {}

  // Step until the residual is below `tol` or, without one, until the judge can take over.
  // Returns the lanes that got there. A lane that is not `running` keeps its x.
  Mask<V> run(Mask<V> running, const V* tol, int max_steps) {
    steps = idle_ = reference_ = V{};
    mu_ = record_ = splat<V>(kInf<V>);
    p_.evaluate();
    for (Block b : p_.blocks) p_.decompose(b);
    Mask<V> arrived{};
    for (int step = 0;; step++) {
      const Progress progress = measure();
      const Mask<V> near = tol ? p_.residual() < *tol : progress.level <= T(s_.review);
      arrived |= running & near;
      const Mask<V> progressed = progress.residual < T(s_.gain) * record_;
      record_ = progressed ? progress.residual : record_;
      idle_ = progressed ? V{} : idle_ + 1;
      running &= (!near) & (idle_ < T(s_.patience));
      if (!any(running) || step >= max_steps || step >= s_.attempt_steps) return arrived;

      direct(progress);
      const V merit = sqrt(dot<V>(p_.phi, p_.phi, n_));
      reference_ = max(T(step == 0 ? s_.slack : 1) * merit, T(s_.decay) * reference_);
      steps = running ? steps + 1 : steps;
      running = search(running);
    }
  }

 private:
  using T = Number<V>;

  P& p_;
  const Settings& s_;
  const int n_;
  Array<V> start_, dx_;
  V mu_{}, reference_{}, record_{}, idle_{};

  struct Progress {
    V residual, relative;  // of the blocks that are not down to rounding
    V level;               // `Scaling.relative_residual`
  };

  Progress measure() {
    V squares{}, sizes{}, worst{}, data{};
    for (Block b : p_.blocks) {
      p_.scaled.natural_map(b, nullptr, p_.phi);
      const V own = dot<V>(p_.phi + b.head, p_.phi + b.head, b.size);
      const V extent = norm1<V>(p_.scaled.x, b), size = max(extent, p_.data[b.index]);
      const V noise = T(s_.rounding) * extent;
      squares += own;
      sizes += own > noise * noise ? size * size : V{};
      data = max(data, p_.data[b.index]);
      for (int i = b.head; i < b.end(); i++) worst = max(worst, abs(p_.phi[i]));
    }
    const V size = max(min(p_.largest_x(), T(s_.far) * p_.largest_data), data);
    return {sqrt(squares), sqrt(min(squares / sizes, V{} + 1)), ratio(worst, size)};
  }

  // The Newton direction, in the caller's units.
  void direct(const Progress& progress) {
    const T count = T(p_.blocks.size() + s_.extra_blocks);
    mu_ = min(T(s_.smoothing) * progress.residual * sqrt(progress.relative / count), mu_);
    const V delta = max(T(s_.proximal) * progress.relative, splat<V>(s_.least_shift));
    for (Block b : p_.blocks) p_.linearise(b, &mu_, delta);
    p_.solve(dx_);
    for (Block b : p_.blocks) {
      const Mask<V> resting = p_.resting(b);
      for (int i = b.head; i < b.end(); i++)
        dx_[i] = resting ? -p_.x[i] : dx_[i] * p_.system.unit[i];
    }
  }

  // The nonmonotone line search. Returns the lanes that found a step.
  Mask<V> search(Mask<V> running) {
    std::copy_n(&p_.x[0], n_, &start_[0]);
    Mask<V> searching = running;
    for (int trial = 0; trial < s_.trials && any(searching); trial++) {
      const T length = std::exp2(T(-trial - trial * trial / 10.0));
      for (int i = 0; i < n_; i++) p_.x[i] = searching ? start_[i] + length * dx_[i] : p_.x[i];
      p_.evaluate();
      for (Block b : p_.blocks) {
        p_.decompose(b);
        p_.scaled.natural_map(b, &mu_, p_.phi);
      }
      searching &= !(sqrt(dot<V>(p_.phi, p_.phi, n_)) <= T(s_.tie) * reference_);
    }
    return running & !searching;
  }
};

}  // namespace sppa
