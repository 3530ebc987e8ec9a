// Finishing and judging: _core/finish.py and _core/judge, for the cases that need no doubt. Whatever
// it accepts, the judge accepts for the reason ROUNDING.
#pragma once

#include "problem.h"

namespace sppa {

// _core/judge/sensitivity.py.
template <class V>
struct Sensitivity {
  V x_error{};
  Mask<V> unresolved{};  // whether that error is large beside the units
  Mask<V> singular{};    // whether it leaves a direction out

  void take(Mask<V> lanes, const Sensitivity& other) {
    x_error = lanes ? other.x_error : x_error;
    unresolved = lanes ? other.unresolved : unresolved;
    singular = lanes ? other.singular : singular;
  }
};

template <class V, class P = Problem<V>>
class Judge {
 public:
  V accepted{};  // the backward error of the lanes that `finish` solved

  // Without a `floor`, which costs products with M, a row whose terms vanish must hold exactly.
  explicit Judge(P& problem, double floor = 0)
      : p_(problem), s_(problem.settings), n_(problem.n), floor_(floor),
        raised_(problem.blocks.size()), terms_(n_), inverse_terms_(n_),
        units_(n_), dx_(n_), spare_(n_), signs_(kProbes * n_), shifts_(problem.blocks.size()) {
    uint32_t state = 1;  // Marsaglia's xorshift
    for (int i = 0; i < kProbes * n_; i++) {
      state ^= state << 13, state ^= state >> 17, state ^= state << 5;
      signs_[i] = (state >> 31 ? 1 : -1) * (1 - T(state & 0xffff) / 0x20000);  // ½ to 1 in size
    }
  }

  // Newton steps on the active set of each lane that is `open`. Returns the lanes that are solved.
  // The `sensitivity` shares the factors of the first step.
  Mask<V> finish(Mask<V> open, V& steps, int max_steps, Sensitivity<V>* sensitivity) {
    Mask<V> solved{}, biased{};
    for (int turn = 0;; turn++) {
      for (Block b : p_.blocks) project_open(b, open);
      p_.evaluate();
      weigh();
      // Before any step, only what no step could improve on is left alone.
      const V error = backward_error();
      const Mask<V> small = error <= (turn == 0 && max_steps > 0 ? 2 * kEps<V> : T(s_.rounding));
      const Mask<V> settled = open & small & !biased;
      if (any(settled)) solved |= settled & is_sound(error, settled);
      accepted = settled ? error : accepted;
      open &= (!settled) & (steps < T(max_steps));
      if (turn >= s_.finishing_steps || !(any(open) || (turn == 0 && sensitivity))) break;
      // One step ends a regular problem. More hint at a null space, which needs a larger δ.
      const V least = splat<V>(s_.least_shift);
      const V delta = turn == 0 ? least : small ? least : splat<V>(std::cbrt(kEps<V>));
      factorise(delta, Mask<V>{});
      if (turn == 0 && sensitivity) *sensitivity = estimate(/*stepping=*/open);
      biased = delta == least ? Mask<V>(delta * in_units(dx_) > T(s_.epsilon)) : biased;
      step(open);
      steps = open ? steps + 1 : steps;
    }
    return solved & is_in_range();
  }

  // Whether a block is pressed on its boundary so far out that x may have run off.
  Mask<V> is_far_out() const {
    Mask<V> far{};
    for (Block b : p_.blocks) {
      if (b.size <= 2) continue;
      const V reach = kMargin * T(s_.far_out) * p_.x[b.head] * p_.scale[b.index];
      const V noise = T(s_.rounding) * norm1<V>(terms_, b) / kMargin;
      far |= (reach > p_.largest_data) & (norm1<V>(p_.y, b) > noise);
    }
    return far;
  }

  // Whether a residual below `tol` counts: beyond some size of x, rounding drowns the data.
  Mask<V> resolves(V tol) {
    weigh();
    const Mask<V> small = T(s_.epsilon) * p_.largest_x() <= T(s_.visible) * p_.largest_data;
    return small & is_in_range() & (tol > std::sqrt(kTiny) / kEps<V>);
  }

  V terms(int i) const { return terms_[i]; }

  // Writes the figures of the lanes that are `solved`, from what `finish` has `found`, if anything.
  void assess(Mask<V> solved, bool judged, const Sensitivity<V>* found, V* figures) {
    const Mask<V> at_kink = is_degenerate(solved);
    Sensitivity<V> result = found ? *found : Sensitivity<V>{};
    if (!found || any(at_kink & solved)) {
      factorise(splat<V>(s_.least_shift), at_kink);
      result.take(found ? at_kink : Mask<V>(V{} == 0), estimate(Mask<V>{}));
    }
    figures[kError] = result.x_error;
    figures[kUnique] = result.singular ? V{} : V{} + 1;
    figures[kDegenerate] = at_kink | (judged ? result.unresolved : Mask<V>{}) ? V{} + 1 : V{};
  }

  // Whether x is at a kink, as far as its residual and rounding can tell.
  Mask<V> is_degenerate(Mask<V> wanted) {
    Mask<V> degenerate{};
    for (Block b : p_.blocks) {
      if (b.free) continue;
      p_.decompose(b);
      p_.scaled.natural_map(b, nullptr, p_.phi);
      auto within = [&](V terms) -> Mask<V> {
        const V size = terms * p_.system.unit[b.head] + norm1<V>(p_.scaled.x, b);
        const V margin = T(s_.kink) * size + 10 * norm1<V>(p_.phi, b);
        if constexpr (P::kFramed)
          if (b.framed()) return p_.scaled.framed.near_kink(b, p_.scaled.x, p_.scaled.y, margin);
        return min(abs(p_.scaled.low[b.index]), abs(p_.scaled.high[b.index])) <= margin;
      };
      // The margin goes by each row's largest term. Their sum, which is at hand, bounds that.
      if (!any(wanted & within(norm1<V>(terms_, b)))) continue;
      V largest{};
      for (int i = b.head; i < b.end(); i++) largest += p_.system.J.largest_term(i, p_.x);
      degenerate |= within(largest);
    }
    return degenerate;
  }

 private:
  using T = Number<V>;
  static constexpr int kProbes = 2, kHops = 4;
  static constexpr T kTiny = std::numeric_limits<T>::min();
  static constexpr T kMargin = 2;  // on a threshold, for the judge's other order of operations

  P& p_;
  const Settings& s_;
  const int n_;
  const T floor_;
  Array<V> raised_;                 // by how much floors have raised the terms of each block
  Array<V> terms_, inverse_terms_;  // |M||x| + |q|, in the caller's units
  Array<V> units_, dx_, spare_;
  std::vector<T> signs_;
  Array<V> shifts_;

  void project_open(Block b, Mask<V> open) {
    std::copy_n(p_.x + b.head, b.size, spare_ + b.head);
    if constexpr (P::kFramed)
      if (b.framed()) {
        p_.scaled.set(b, p_.x, V{} + 1, p_.x, V{}), p_.scaled.natural_map(b, nullptr, p_.phi);
        for (int i = b.head; i < b.end(); i++) spare_[i] -= p_.phi[i];
      }
    if (!b.framed()) project<V>(b, spare_);
    for (int i = b.head; i < b.end(); i++) p_.x[i] = open ? spare_[i] : p_.x[i];
  }

  void weigh() {
    const V* sizes = p_.x;
    if constexpr (P::kFramed) sizes = p_.scaled.framed.sizes(p_.blocks, p_.x, spare_);
    p_.system.J.magnitudes(terms_, sizes);
    for (int i = 0; i < n_; i++) terms_[i] += abs(p_.q[i]);
    if (floor_ > 0) raise_to_floors();
    for (int i = 0; i < n_; i++) inverse_terms_[i] = reciprocal(terms_[i]);
  }

  // Whether y holds the block at the apex.
  Mask<V> is_held(Block b) const {
    if constexpr (P::kFramed)
      if (b.framed()) {
        const Mask<V> apex = norm1<V>(p_.x, b) == 0;
        return any(apex) ? Mask<V>(apex & p_.scaled.framed.is_clearly_inside(b, p_.y)) : apex;
      }
    const Mask<V> inside = p_.y[b.head] > T(1.01) * tail_norm<V>(p_.y, b);
    return b.free ? Mask<V>{} : Mask<V>(inside & (norm1<V>(p_.x, b) == 0));
  }

  // `Evidence._with_floors`, for the rows that have no data at all.
  void raise_to_floors() {
    const V* unit = p_.system.unit;
    V *sizes = units_, *weights = inverse_terms_, cap{};
    auto moving_rows = [&](V* to, auto size) {
      for (Block b : p_.blocks) {
        const Mask<V> held = is_held(b);
        for (int i = b.head; i < b.end(); i++) spare_[i] = held ? V{} : size(i) * unit[i];
      }
      p_.system.J.magnitudes_transposed(to, spare_);
    };
    for (Block b : p_.blocks) {
      const Mask<V> held = is_held(b);
      for (int i = b.head; i < b.end(); i++) {
        sizes[i] = terms_[i] * unit[i];
        cap = held ? cap : max(cap, abs(p_.q[i]) * unit[i]);
      }
      raised_[b.index] = V{};
    }
    auto is_low = [&](int i, V level) { return (p_.q[i] == 0) & (sizes[i] < floor_ * level); };
    Mask<V> low{};
    for (int i = 0; i < n_; i++) low |= is_low(i, cap);
    if (!any(low)) return;

    moving_rows(weights, [](int) { return V{} + 1; });
    for (int hop = 0; hop < kHops && any(low); hop++) {
      moving_rows(dx_, [&](int i) { return sizes[i]; });
      for (int i = 0; i < n_; i++) dx_[i] *= unit[i] * reciprocal(weights[i]);
      p_.system.J.magnitudes(spare_, dx_);
      low = Mask<V>{};
      for (int i = 0; i < n_; i++) {
        const V reached = min(spare_[i] * unit[i], cap);
        const Mask<V> raised = is_low(i, reached);
        low |= raised, sizes[i] = raised ? reached : sizes[i];
      }
    }
    for (Block b : p_.blocks)
      for (int i = b.head; i < b.end(); i++) {
        const V rise = positive(floor_ * sizes[i] * p_.scale[b.index] - terms_[i]);
        terms_[i] += rise, raised_[b.index] += rise;
      }
  }

  // Norms here are plain sums of squares, so no square may overflow or underflow. NaN fails too.
  Mask<V> is_in_range() const {
    const T least = std::sqrt(kTiny) / kEps<V>;
    auto fits = [least](V v) { return (v == 0) | ((v > least) & (v < 1 / least)); };
    Mask<V> all = V{} == 0;
    for (Block b : p_.blocks) {
      const V x = norm1<V>(p_.x, b), terms = norm1<V>(terms_, b), scale = p_.scale[b.index];
      all &= fits(x) & fits(terms) & fits(x * scale) & fits(terms * p_.system.unit[b.head]);
    }
    return all;
  }

  // The largest relative change of a row of F that makes x a solution.
  V backward_error() {
    const V *x = p_.x, *y = p_.y;
    V worst{};
    auto note = [&worst](V error) { worst = error >= 0 ? max(worst, error) : splat<V>(kInf<V>); };
    if constexpr (P::kFramed) note(error_of_framed());
    for (Block b : p_.blocks) {
      const int h = b.head;
      if (b.framed()) continue;
      if (b.size == 1) {
        note((b.free ? abs(y[h]) : x[h] > 0 ? abs(y[h]) : positive(-y[h])) * inverse_terms_[h]);
        continue;
      }
      // On the boundary y = λ·normal, for the λ ≥ 0 that fits best in units of the terms.
      const V radius = tail_norm(x, b), inverse = reciprocal(radius), total = norm1<V>(terms_, b);
      V along{}, length{}, leeway{}, off{};
      V* normal = spare_;
      for (int i = h; i < b.end(); i++) {
        normal[i] = i == h ? V{} + 1 : -x[i] * inverse;
        const V share = kEps<V> * kEps<V> * total * inverse_terms_[i];
        const V weight = terms_[i] > 0 ? min(share, V{} + 1) : V{} + 1;
        const V fit = normal[i] * (weight / kEps<V>) * (weight / kEps<V>);
        along += fit * y[i], length += fit * normal[i];
        leeway += i == h ? V{} : abs(y[i]) * terms_[i];
      }
      const Mask<V> touching = x[h] - radius <= 8 / kMargin * kEps<V> * (x[h] + radius);
      const V multiplier = touching & (along > 0) ? along / length : V{};
      for (int i = h; i < b.end(); i++) {
        const V miss = abs(y[i] - multiplier * normal[i]);
        off = (miss == 0) | (terms_[i] > 0) ? max(off, miss * inverse_terms_[i]) : V{} + 1;
      }
      // At the apex y is in the cone, and all rows may move together.
      const V spread = tail_norm(y, b);
      const V outside = ratio(positive(spread - y[h]), terms_[h] + leeway * reciprocal(spread));
      note(x[h] > 0 ? off : outside);
    }
    return worst;
  }

  // `ConeKind.backward_error`.
  V error_of_framed() {
    constexpr T kRoundings = 4 / kMargin;
    if (!p_.blocks.framed.empty()) p_.system.J.magnitudes_transposed(units_, inverse_terms_);
    V worst{};
    for (Block b : p_.blocks.framed) {
      V extent{}, largest{};
      for (int i = b.head; i < b.end(); i++)
        extent = max(extent, abs(p_.x[i])), largest = max(largest, terms_[i]);
      const V gamma = (extent > 0) & (largest > 0) ? extent / largest : V{} + 1;
      for (int i = b.head; i < b.end(); i++) {
        units_[i] = min(max(reciprocal(units_[i]), abs(p_.x[i])), extent);
        dx_[i] = gamma * terms_[i];
      }
      auto& pair = p_.scaled;
      pair.set(b, p_.x, V{} + 1, p_.y, gamma);
      worst = max(worst, pair.framed.backward_error(b, pair.x, pair.y, units_, dx_, spare_));
    }
    return worst / kRoundings;
  }

  // Whether each block's error and rounding are small beside the data that reach it: its own, or
  // its terms in the variables that such blocks determine.
  Mask<V> is_sound(V error, Mask<V> wanted) {
    const V doubt = kMargin * (error + std::max(kEps<V>, T(s_.epsilon / 10))) / T(s_.visible);
    // A block that is held, or whose terms are below their floor, has nothing to hide.
    auto is_exempt = [&](Block b) {
      return is_held(b) | (2 * raised_[b.index] > norm1<V>(terms_, b));
    };
    V* reach = units_;  // by block
    for (Block b : p_.blocks) reach[b.index] = norm1<V>(p_.q, b);
    Mask<V> sound{};
    for (int hop = 0;; hop++) {
      Mask<V> suspect{}, loose{}, growing{};
      for (Block b : p_.blocks) {
        const Mask<V> exempt = is_exempt(b);
        const Mask<V> anchored = reach[b.index] >= doubt * norm1<V>(terms_, b);
        const Mask<V> adrift = (!exempt) & (!anchored);
        loose |= adrift, suspect |= adrift & (reach[b.index] > 0);
        for (int i = b.head; i < b.end(); i++)
          spare_[i] = anchored & !exempt ? inverse_terms_[i] : V{};
      }
      // A block that no data reach is homogeneous, and has none to hide.
      sound |= wanted & !(hop < 2 ? loose : suspect);
      if (!any(wanted &= !sound)) return sound;

      p_.system.J.magnitudes_transposed(dx_, spare_);
      for (int j = 0; j < n_; j++)
        dx_[j] = abs(p_.x[j]) * dx_[j] > kMargin * T(s_.visible) ? p_.x[j] : V{};
      p_.system.J.magnitudes(spare_, dx_);
      for (Block b : p_.blocks) {
        const V further = norm1<V>(p_.q, b) + norm1<V>(spare_, b);
        growing |= further > reach[b.index], reach[b.index] = further;
      }
      sound |= wanted & (!growing) & (!suspect);
      wanted &= growing;
    }
  }

  // The equation of the active set, with a proximal term relative to the terms of its softest row.
  // In the `loosened` lanes, a multiplier within rounding of 0 holds no variable.
  void factorise(V delta, Mask<V> loosened) {
    p_.system.J.magnitudes_transposed(units_, inverse_terms_);
    for (Block b : p_.blocks) {
      V stiffness = V{} + 1;
      for (int i = b.head; i < b.end(); i++) {
        units_[i] = max(reciprocal(units_[i]), abs(p_.x[i])) * p_.scale[b.index];
        const V own = terms_[i] * p_.system.unit[i] / units_[i];
        stiffness = own > 0 ? min(own, stiffness) : stiffness;
      }
      // This weight puts x midway between the stiffest and the softest row of its cone.
      V stiff{}, soft{};
      for (int i = b.head; i < b.end(); i++) {
        const V terms = max(terms_[i], p_.y[b.head]);
        stiff += terms, soft += reciprocal(terms);
      }
      const V spread = stiff * soft / T(b.size * b.size);
      const V weight = sqrt(min(max(spread, V{} + 1), splat<V>(1 / kEps<V>)));
      shifts_[b.index] = delta * stiffness;
      const V head = p_.y[b.head], noise = T(s_.rounding) * norm1<V>(terms_, b) + std::sqrt(kTiny);
      if constexpr (P::kFramed)
        if (b.framed()) {
          std::copy_n(p_.y + b.head, b.size, spare_ + b.head);
          p_.scaled.framed.add_centre(b, spare_, loosened ? -noise : V{});
          p_.scaled.set(b, p_.x, p_.scale[b.index], spare_, p_.system.unit[b.head]);
          p_.linearise(b, nullptr, delta * stiffness);
          continue;
        }
      if (!b.free) p_.y[b.head] = loosened ? head - noise : head;
      p_.decompose(b, weight);
      p_.y[b.head] = head;
      p_.linearise(b, nullptr, delta * stiffness, weight);
    }
    p_.solve(dx_);
  }

  void step(Mask<V> open) {
    V* x = spare_;
    V noise{};
    for (int i = 0; i < n_; i++) noise = max(noise, 100 * kEps<V> * abs(dx_[i]));
    for (Block b : p_.blocks) {
      const Mask<V> resting = p_.resting(b);
      for (int i = b.head; i < b.end(); i++) {
        // No number of steps would reach 0, nor keep the rounding of other entries out of it.
        const V unit = p_.system.unit[i], old = p_.x[i], moved = old + dx_[i] * unit;
        const V least = old == 0 ? noise * unit : T(s_.cancelled) * abs(old);
        x[i] = resting | (abs(moved) < least) ? V{} : moved;
      }
      const Mask<V> sliding = (p_.slopes[b.index].low == 0) & (p_.slopes[b.index].high > 0);
      x[b.head] = sliding ? min(x[b.head], tail_norm(x, b)) : x[b.head];
    }
    for (int i = 0; i < n_; i++) p_.x[i] = open ? x[i] : p_.x[i];
  }

  // The largest entry of a scaled vector, over its unit. A variable without one goes by the data.
  V in_units(const V* v) const {
    V largest{};
    for (int i = 0; i < n_; i++)
      largest = max(largest, abs(v[i]) / (units_[i] > 0 ? units_[i] : data()));
    return largest;
  }

  V data() const { return p_.largest_data < kInf<V> ? p_.largest_data : V{} + 1; }

  // The relative Newton correction for rounding, and for the residual unless a step will remove it.
  Sensitivity<V> estimate(Mask<V> stepping) {
    Sensitivity<V> found;
    V* dx = spare_;
    for (int probe = 0; probe < kProbes; probe++) {
      for (int i = 0; i < n_; i++) {
        const V terms = terms_[i] > 0 ? terms_[i] * p_.system.unit[i] : data();
        dx[i] = T(s_.epsilon) * signs_[probe * n_ + i] * terms;
      }
      for (Block b : p_.blocks) p_.system.times_B(b, dx);
      p_.system.solve(dx);
      for (int i = 0; i < n_; i++) dx[i] += stepping ? V{} : dx_[i];
      const V share = remove_null_space(dx);
      found.singular |= !(share < T(0.5));
      found.unresolved |= (share > T(s_.nearly_singular)) & (share < T(0.5));
      for (int i = 0; i < n_; i++) {
        const V x = abs(p_.scaled.x[i] + (stepping ? dx_[i] : V{})), unit = units_[i];
        const V size = x > T(std::sqrt(s_.epsilon)) * unit ? x : T(s_.near_zero) * unit;
        const V error = abs(dx[i]) * reciprocal(size);
        found.x_error = error >= 0 ? max(found.x_error, error) : splat<V>(kInf<V>);
        found.singular |= !(error >= 0);
      }
      for (Block b : p_.blocks) {
        const V extent = b.size > 2 ? norm1<V>(p_.scaled.x, b) : V{};  // `within_cones`
        for (int i = b.head; i < b.end(); i++) {
          const V unit = extent > 0 ? min(units_[i], extent) : units_[i];
          found.unresolved |= (unit > 0) & (abs(dx[i]) > T(s_.unresolved) * unit);
        }
      }
    }
    found.x_error += T(s_.epsilon);
    return found;
  }

  // With A the system and A′ the one that was factorised, A′⁻¹A is I on the directions that A
  // determines and 0 on the others. Returns the share of dx that lay there, as only a large one can.
  V remove_null_space(V* dx) {
    const V before = in_units(dx);
    const Mask<V> large = before > T(s_.least_shift) * 100;
    if (!any(large)) return V{};
    Array<V> image(n_), own(n_), zero(n_);
    std::fill_n(&zero[0], n_, V{});
    const V* unit = p_.system.unit;
    V share{};
    for (int turn = 0; turn < 2; turn++) {
      for (int i = 0; i < n_; i++) own[i] = unit[i] * dx[i];
      p_.system.J.affine(image, own, zero);
      for (Block b : p_.blocks) {
        for (int i = b.head; i < b.end(); i++)
          image[i] = unit[i] * image[i] - shifts_[b.index] * dx[i], own[i] = dx[i];
        p_.system.times_B(b, image), p_.system.times_A(b, own);
      }
      for (int i = 0; i < n_; i++) image[i] += own[i];
      p_.system.solve(image);
      for (int i = 0; i < n_; i++) own[i] = dx[i] - image[i], dx[i] = large ? image[i] : dx[i];
      if (turn == 0) share = large ? in_units(own) / before : V{};
    }
    return share;
  }
};

}  // namespace sppa
