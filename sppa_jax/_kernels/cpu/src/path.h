// Following the central path of a cone program: _solvers/interior/path.py and start.py. Where
// those would turn to the homogeneous embedding, a lane goes on, and in the end gives up.
#pragma once

#include "barrier.h"
#include "problem.h"
#include "saddle.h"

namespace sppa {

struct PathSettings {
  double polish, floor, cancellation, to_boundary, short_step, patience;  // of the path
  double warm_mu, warm_power, warm_reach;  // of a warm start
  double regularisation, gap, dust;        // of the factors, and the standard
};

template <class V> using Program = Problem<V, SaddleSystem<V>>;

template <class V>
class Path {
 public:
  V error{};  // relative, in feasibility and the gap

  Path(Program<V>& problem, const PathSettings& settings, int primal)
      : p_(problem), t_(settings), n_(problem.n), primal_(primal), x_(n_), s_(n_), y_(n_), dx_(n_),
        ds_(n_), g_(n_), scaling_(problem.blocks, x_, s_), kinds_(problem.scaled.framed),
        h_(n_), kept_(2 * problem.blocks.frames) {
    for (Block b : p_.blocks)
      degree_ += b.framed() ? kinds_.visit(b, [](auto kind) { return kind.degree; }) : !b.free;
  }

  // Put the first point beside the problem's x, if that is better than one beside the origin.
  // Returns the lanes whose x is so near a solution that they need no path.
  Mask<V> start() {
    const V size = p_.largest_data < kInf<V> ? p_.largest_data : V{} + 1;
    Mask<V> given{};
    V worst{};
    p_.evaluate();
    for (Block b : p_.blocks) {
      p_.decompose(b), p_.scaled.natural_map(b, nullptr, p_.phi);
      for (int i = b.head; i < b.end(); i++)
        given |= p_.x[i] != 0, worst = max(worst, abs(p_.phi[i]));
    }
    const V level = max(worst / size, splat<V>(kEps<V>));
    const Mask<V> warm = given & (level < T(t_.warm_reach));
    const V power = by_lane<V>([&](int l) { return std::pow(lane(level, l), t_.warm_power); });
    const V mu = size * T(t_.warm_mu) * power;
    for (Block b : p_.blocks) {
      p_.scaled.natural_map(b, &mu, p_.phi);
      if (b.framed()) {
        start_framed(b, warm, mu, size);
        continue;
      }
      const V depth = (p_.q[b.head] - tail_norm<V>(p_.q, b)) * p_.system.unit[b.head];
      const V stretch = max(T(0.1) * depth / size, V{} + 1);
      for (int i = b.head; i < b.end(); i++) {
        const T axis = i == b.head && !b.free;
        const V move = b.free ? V{} : p_.phi[i];
        x_[i] = warm ? p_.scaled.x[i] - move : axis * size / stretch;
        s_[i] = b.free ? V{} : warm ? p_.scaled.y[i] - move : axis * size * stretch;
      }
    }
    blocked_ = Mask<V>{}, size_ = size, error = level, idle_ = V{}, record_ = splat<V>(kInf<V>);
    return given & (level <= T(t_.polish));
  }

  // Step until the error is at most `threshold`. Returns the lanes that got there, where the
  // problem's x is then the last iterate. A lane that is not `running` keeps its x.
  Mask<V> follow(Mask<V> running, V threshold, V& steps, int max_steps, bool careful) {
    Mask<V> arrived{};
    while (any(running)) {
      for (int i = 0; i < n_; i++) p_.x[i] = running ? x_[i] * p_.system.unit[i] : p_.x[i];
      p_.evaluate();
      for (int i = 0; i < n_; i++) y_[i] = p_.y[i] * p_.system.unit[i];
      const V gap = dot<V>(x_, s_, n_);
      error = running ? measure(gap) : error;
      const Mask<V> gained = running & (error < T(0.9) * record_);
      record_ = gained ? error : record_, idle_ = gained ? V{} : running ? idle_ + 1 : idle_;
      arrived |= running & (error <= threshold);
      running &= (error > threshold) & (idle_ < T(t_.patience)) & (steps < T(max_steps));
      if (!any(running)) break;
      // The regularisation would hold back an x that is large beside the data.
      const Mask<V> far = p_.largest_x() > T(p_.settings.far) * size_;
      p_.system.careful = careful ? running : running & far;
      step(running, gap / T(std::max(degree_, 1)));
      steps = running ? steps + 1 : steps;
    }
    p_.system.careful = V{} == 0;
    return arrived;
  }

 private:
  using T = Number<V>;
  Program<V>& p_;
  const PathSettings& t_;
  const int n_, primal_;
  int degree_ = 0;
  Array<V> x_, s_, y_, dx_, ds_, g_;  // scaled
  NesterovTodd<V> scaling_;
  FramedPair<V>& kinds_;
  Array<V> h_, kept_;  // of the framed blocks' metrics
  V size_{}, record_{}, idle_{};
  Mask<V> blocked_{};  // whether the last step was short

  // As `Nonsymmetric.centred`, if it is warm.
  void start_framed(Block b, Mask<V> warm, V mu, V size) {
    for (int i = b.head; i < b.end(); i++) {
      x_[i] = warm ? p_.scaled.x[i] - p_.phi[i] : V{};
      s_[i] = warm ? p_.scaled.y[i] - p_.phi[i] : V{};
    }
    auto move = [&](const V* other) {
      const V length = sqrt(inner(other + b.head, other + b.head, b.size));
      return warm ? Kink<V>(length, &mu).excess : size;
    };
    const V of_x = move(s_), of_s = move(x_);
    kinds_.add_centre(b, x_, of_x), kinds_.add_centre(b, s_, of_s);
  }

  // Like `gap.errors`, from the slack in place of the projection.
  V measure(V gap) const {
    V infeasibility{}, gross{}, parts[2] = {};
    for (int i = 0; i < n_; i++) {
      const V term = p_.q[i] * p_.x[i];
      infeasibility = max(infeasibility, abs(y_[i] - s_[i]) / max(size_, abs(s_[i])));
      gross += abs(term), parts[i < primal_] += term;
    }
    const V net = abs(parts[0]) + abs(parts[1]), floor = T(t_.floor) * size_;
    const V value = min(gross, T(t_.cancellation) * (net + size_ * size_));
    return max(infeasibility, gap / (floor * floor + value));  // NaN if the gap is
  }

  void step(Mask<V> running, V mu) {
    SaddleSystem<V>& system = p_.system;
    V* frame = p_.scaled.direction;
    auto weigh = [&](V* v) { for (Block b : p_.blocks) system.times_B(b, v); };
    for (Block b : p_.blocks.framed) {
      V *U = kinds_.U + b.frame, *kept = kept_ + 2 * b.frame;
      const int h = b.head;
      kinds_.visit(b, [&](auto kind) { kind.metric(x_ + h, s_ + h, U, h_ + h, kept); });
      for (int i = b.head; i < b.end(); i++)
        system.framed_A[i] = h_[i] * (system.framed_B[i] = 1 / (1 + h_[i]));
    }
    for (Block b : p_.blocks) {
      if (b.framed()) continue;
      const Eigenvalues<V> H = b.free ? Eigenvalues<V>{} : scaling_.square(b, frame);
      system.B[b.index] = H.map(b, H, [](V h, V) { return 1 / (1 + h); });
      system.A[b.index] = H.map(b, system.B[b.index], [](V h, V inverse) { return h * inverse; });
    }
    system.factorise_quickly(false);

    for (int i = 0; i < n_; i++) g_[i] = -y_[i];
    weigh(g_), system.solve(g_);
    V rate = V{} + 1;
    for (Block b : p_.blocks)
      if (!b.free && !b.framed()) rate = max(rate, scaling_.predict(b, g_));
    for (Block b : p_.blocks.framed) {
      for (int i = b.head; i < b.end(); i++) dx_[i] = ds_[i] = g_[i];
      kinds_.frame(b).apply(h_ + b.head, ds_ + b.head, g_ + b.head);
      for (int i = b.head; i < b.end(); i++) ds_[i] = -s_[i] - ds_[i];
      rate = kinds_.rate(b, x_, s_, dx_, ds_, rate);
    }
    const V left = 1 - 1 / rate, sigma = left * left * left;

    for (Block b : p_.blocks) {
      if (b.free) g_[b.head] = V{};
      else if (!b.framed()) scaling_.correct(b, g_, sigma * mu);
    }
    for (Block b : p_.blocks.framed) {
      const int h = b.head;
      // The second-order term of a cone that is far from central can block step after step.
      for (int i = h; i < b.end(); i++) dx_[i] = blocked_ ? V{} : dx_[i];
      kinds_.visit(b, [&](auto kind) {
        kind.correction(g_ + h, x_ + h, dx_ + h, ds_ + h, sigma * mu, kept_ + 2 * b.frame);
      });
      for (int i = h; i < b.end(); i++) g_[i] += s_[i];
    }
    for (int i = 0; i < n_; i++) y_[i] = (1 - sigma) * (y_[i] - s_[i]), dx_[i] = -g_[i] - y_[i];
    weigh(dx_), system.solve(dx_);

    // ds = A(J dx + gain − dx) − Bg, which in each eigenspace does not magnify an error in dx.
    for (int i = 0; i < n_; i++) p_.phi[i] = dx_[i] * system.unit[i], y_[i] /= system.unit[i];
    system.J.affine(ds_, p_.phi, y_);
    weigh(g_);
    rate = splat<V>(t_.to_boundary);
    for (Block b : p_.blocks) {
      for (int i = b.head; i < b.end(); i++) ds_[i] = ds_[i] * system.unit[i] - dx_[i];
      system.times_A(b, ds_);
      for (int i = b.head; i < b.end(); i++) ds_[i] -= g_[i];
      if (b.framed()) rate = kinds_.rate(b, x_, s_, dx_, ds_, rate);
      else if (!b.free) rate = max(rate, scaling_.rate(b, dx_, ds_));
    }
    const V length = T(t_.to_boundary) / rate;
    blocked_ = running ? Mask<V>(length < T(t_.short_step)) : blocked_;
    for (int i = 0; i < n_; i++) {
      x_[i] = running ? x_[i] + length * dx_[i] : x_[i];
      s_[i] = running ? s_[i] + length * ds_[i] : s_[i];
    }
  }
};

}  // namespace sppa
