// The first attempt of the default solver, _solvers/shifted. Where that would restart or look
// for a certificate, a member gives up.
#pragma once

#include "problem.cuh"

class Attempt {
 public:
  // Whether the residual fell below `tol` or, if the result is to be FINISHED, so far that one more
  // step should reach rounding.
  bool arrived = false;

  INLINE Attempt(Problem& problem, Real tol)
      : p_(problem), team_(problem.team), cone_(problem.cone), tol_(setting::margin * tol) {
    measure_data();
    p_.evaluate();
    pair_ = p_.scaled();
  }

  // The next step's equation. Returns whether any member of the block takes one.
  INLINE bool plan(Newton& newton) {
    const Real natural = pair_.natural_map(cone_), square = cone_.sum(natural * natural);
    const Real residual = root(cone_.sum_of_all(square));
    const bool near = FINISHED ? is_near(natural) : is_within_tol(), first = p_.steps == 0;
    const bool progressed = first || residual < setting::gain * record_;
    record_ = progressed ? residual : record_;
    idle_ = progressed ? 0 : idle_ + 1;
    arrived |= running_ && near;
    running_ &= !near && idle_ < setting::patience && p_.steps < setting::attempt_steps;
    if (!team_.any(running_)) return false;

    // `Progress` and `Rates`.
    const Real extent = cone_.norm1(pair_.x), size = fmax(extent, data_);
    const Real noise = setting::rounding * extent;
    const Real sizes = cone_.sum_of_all(square > noise * noise ? size * size : 0);
    const Real relative = fmin(residual * inverse_root(sizes), Real(1));
    constexpr Real share = 1 / (CONES + setting::extra_blocks);
    const Real mu = setting::smoothing * residual * root(relative * share);
    mu_ = first ? mu : fmin(mu, mu_);
    const Real delta = fmax(setting::proximal * relative, setting::least_shift);
    newton = {pair_.linearise(cone_, mu_), pair_.w, delta, 1};

    const Real merit = root(team_.sum(newton.at.phi * newton.at.phi));
    reference_ = fmax((first ? setting::slack : 1) * merit, setting::decay * reference_);
    return true;
  }

  // The nonmonotone line search.
  INLINE void take(const Newton& newton, Real dx) {
    const Real start = p_.x, bound = setting::tie * reference_;
    dx = newton.resting() ? -start : dx;
    p_.steps += running_;
    bool searching = running_;
    ROLLED for (int trial = 0;; trial++) {
      if (searching) p_.x = start + exp2f(-trial - trial * trial * 0.1f) * dx;
      p_.evaluate();
      pair_ = p_.scaled();
      const Real phi = pair_.natural_map(cone_, mu_);
      searching &= !(team_.sum(phi * phi) <= bound * bound);
      if (trial + 1 >= setting::trials || !team_.any(searching)) break;
    }
    running_ &= !searching;
  }

 private:
  Problem& p_;
  Team& team_;
  const Cone& cone_;
  const Real tol_;
  Pair pair_;
  Real data_, largest_data_;  // of this cone, and of all
  Real mu_ = 0, record_ = 0, reference_ = 0;
  int idle_ = 0;
  bool running_ = true;

  // `DataNorms`: the residual at x = 0.
  INLINE void measure_data() {
    const Pair origin(cone_, 0, p_.q * p_.unit);
    const Real size = cone_.norm1(origin.y), own = cone_.norm1(origin.natural_map(cone_));
    data_ = own < 4 * EPS * size ? 0 : own;
    largest_data_ = cone_.max_of_all(data_);
  }

  // By `Scaling.relative_residual`.
  INLINE bool is_near(Real natural) {
    const Real largest = team_.max(fabs(pair_.x));
    const Real size = largest_data_ > 0 ? fmin(largest, setting::far * largest_data_) : largest;
    return team_.max(fabs(natural)) <= setting::review * fmax(size, largest_data_);
  }

  // By `Geometry.residual`.
  INLINE bool is_within_tol() {
    const Real natural = Pair(cone_, p_.x, p_.y).natural_map(cone_);
    return cone_.max_of_all(cone_.sum(natural * natural)) < tol_ * tol_;
  }
};
