// Free variables and second-order cones of up to WIDEST entries, as in _sets/kinds/soc.py. Each thread
// holds its own entry of a vector, and a copy of whatever belongs to its whole cone.
#pragma once

#include "team.cuh"

class Cone {
 public:
  const int head, size;
  const bool free, is_head;

  INLINE Cone(Team& team, Place place)
      : head(WIDEST == N ? 0 : place.head),
        size(WIDEST == N || WIDEST == 1 ? WIDEST : place.size),
        free(WIDEST < N || N == 1 ? place.free : false),
        is_head(WIDEST == 1 || team.row == head),
        team_(team) {}

  template <class Operation>
  INLINE Real reduce(Real value, Operation combine) const {
    if (WIDEST == 1) return value;
    if (WIDEST == N) return team_.reduce(value, combine);
    const Real* own = team_.share(value) + head;
    value = own[0];
    IN_EIGHTS for (int j = 1; j < WIDEST; j++)
      if (j < size) value = combine(value, own[j]);
    return value;
  }

  INLINE Real sum(Real value) const { return reduce(value, Sum{}); }
  INLINE Real max(Real value) const { return reduce(value, Max{}); }
  INLINE Real norm1(Real value) const { return sum(fabs(value)); }
  INLINE Real tail_norm(Real value) const { return root(sum(is_head ? 0 : value * value)); }
  INLINE Real of_head(Real value) const {
    return WIDEST == 1 ? value : team_.from_row(value, head);
  }

  // These take one value from each cone.
  INLINE Real sum_of_all(Real value) const {
    return WIDEST == N ? value : team_.sum(is_head ? value : 0);
  }
  INLINE Real max_of_all(Real value) const { return WIDEST == N ? value : team_.max(value); }

  INLINE Real project(Real x) const {
    const Real top = of_head(x), radius = tail_norm(x), edge = positive(top + radius) / 2;
    return free || top >= radius ? x : is_head ? edge : x * (edge * reciprocal(radius));
  }

 private:
  Team& team_;
};

// (λ + √(λ² + 4μ²))/2, by its excess over max(0, λ), its slope and 1 − slope.
struct Kink {
  Real excess = 0, slope, coslope;

  INLINE Kink(Real value, Real mu) {
    Real bend = 0;
    if (mu > 0) {
      const Real square = value * value + 4 * mu * mu, length = root(square);
      bend = 2 * mu * mu * invert(square + length * fabs(value));
      excess = bend * length;
    }
    slope = value > 0 ? 1 - bend : bend;
    coslope = value > 0 ? bend : 1 - bend;
  }
};

// A block with the eigenvalue `low` on (1, −w), `high` on (1, w), and `rest` elsewhere.
struct Eigenvalues {
  Real low, high, rest;

  INLINE Real times(const Cone& cone, Real w, Real v) const {
    const Real top = cone.of_head(v), along = cone.sum(w * v);
    const Real lower = (low - rest) * (top - along) / 2, upper = (high - rest) * (top + along) / 2;
    return rest * v + (cone.is_head ? lower + upper : (upper - lower) * w);
  }
};

// The smoothed natural map, the derivative D of the smoothed projection, and I − D.
struct Linearisation {
  Real phi;
  Eigenvalues slopes, coslopes;
};

// A pair (x, y), with the spectral decomposition of x − y.
struct Pair {
  Real x = 0, y = 0, w = 0, low = 0, high = 0;

  Pair() = default;

  INLINE Pair(const Cone& cone, Real x, Real y) : x(x), y(y) {
    const Real top = cone.of_head(x - y), tail = cone.is_head ? 0 : x - y;
    const Real square = cone.sum(tail * tail), inverse = square > 0 ? inverse_root(square) : 0;
    w = tail * inverse, low = top - square * inverse, high = top + square * inverse;
  }

  INLINE Real natural_map(const Cone& cone, Real mu = 0) const {
    return natural_map(cone, Kink(low, mu), Kink(WIDEST == 1 ? low : high, mu));
  }

  INLINE Linearisation linearise(const Cone& cone, Real mu) const {
    if (cone.free) return {y, {1, 1, 1}, {0, 0, 0}};
    const Kink first(low, mu), second(WIDEST == 1 ? low : high, mu);
    const Real excess = first.excess + second.excess;
    const Real above = positive(low) + positive(high) + excess;
    const Real below = positive(-low) + positive(-high) + excess, inverse = invert(above + below);
    // A cone of size 2 has no third eigenvalue. The second stands in, so as to swamp nothing.
    const bool two = low == high || cone.size <= 2;
    return {natural_map(cone, first, second),
            {first.slope, second.slope, two ? second.slope : above * inverse},
            {first.coslope, second.coslope, two ? second.coslope : below * inverse}};
  }

 private:
  // x − P_μ(x − y), which is also y − P_μ(y − x), in the form that subtracts less.
  INLINE Real natural_map(const Cone& cone, const Kink& first, const Kink& second) const {
    const bool use_y = low + high > 0;
    const Real u = positive(use_y ? -low : low) + first.excess;
    const Real v = positive(use_y ? -high : high) + second.excess;
    return cone.free ? y : (use_y ? y : x) - (cone.is_head ? u + v : (v - u) * w) / 2;
  }
};
