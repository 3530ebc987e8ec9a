// The duals of the exponential and the power cones, in which a program's multipliers lie:
// _sets/kinds/nonsymmetric.py, exponential.py and power.py. kinds.h lists the methods.
#pragma once

#include "frames.h"
#include "functions.h"

namespace sppa {

template <class V>
struct Triple {
  V x, y, z;

  static Triple of(const V* v) { return {v[0], v[1], v[2]}; }
  void put(V* v, int stride = 1) const { v[0] = x, v[stride] = y, v[2 * stride] = z; }
  Triple operator+(Triple o) const { return {x + o.x, y + o.y, z + o.z}; }
  Triple operator-(Triple o) const { return {x - o.x, y - o.y, z - o.z}; }
  Triple operator*(V factor) const { return {x * factor, y * factor, z * factor}; }
  V dot(Triple o) const { return x * o.x + y * o.y + z * o.z; }
  Triple cross(Triple o) const { return {y * o.z - z * o.y, z * o.x - x * o.z, x * o.y - y * o.x}; }
  Triple where(Mask<V> m, Triple o) const { return {m ? x : o.x, m ? y : o.y, m ? z : o.z}; }
  V largest() const { return max(max(abs(x), abs(y)), abs(z)); }
  Triple unit() const { return *this * (1 / sqrt(dot(*this))); }
};

// −∇f, and the columns of a G with GGᵀ = ∇²f.
template <class V, int kColumns>
struct Barrier {
  Triple<V> gradient, G[kColumns];

  Triple<V> times_hessian(Triple<V> w) const {
    Triple<V> sum{};
    for (const auto& column : G) sum = sum + column * column.dot(w);
    return sum;
  }
};

// The directions of p and d, and (1 − κ)/κ for the slope κ across both.
template <class V>
struct Edge {
  Triple<V> along, normal;
  V bend;
};

template <class V>
struct Exponential {
  using T3 = Triple<V>;
  static constexpr int kColumns = 4;

  T3 centre() const { return {V{} - 1.051383945, V{} + 0.556409619, V{} + 1.258967885}; }
  T3 onto_cone(T3 d) const { return {d.x - d.y, -d.x, d.z}; }
  T3 onto_dual(T3 p) const { return {-p.y, -p.x - p.y, p.z}; }
  Mask<V> contains(T3 p) const { return (p.y > 0) & (p.z > 0) & (p.y * log(p.z / p.y) > p.x); }

  Mask<V> face(T3 v, T3& diagonal) const {
    diagonal = {V{} + 1, V{}, v.z > 0 ? V{} + 1 : V{}};
    return (v.x <= 0) & (v.y <= 0);
  }

  Edge<V> edge(T3 v, Mask<V> open) const {
    const V r = v.x, s = v.y, t = v.z, far = splat<V>(1 / kEps<V>), one = V{} + 1;
    V a, b;  // 1 and e^ρ, over the larger
    auto weigh = [&](V rho) {
      const V small = exp(-abs(rho));
      a = rho < 0 ? one : small, b = rho < 0 ? small : one;
    };
    auto mismatch = [&](V rho) {
      weigh(rho);
      const V of_p = (rho - 1) * r + s, of_d = r - rho * s, Q = rho * (rho - 1) + 1, te = t * a * b;
      const V slope = (rho < 0 ? r + 2 * of_p : r) * b * b + (rho < 0 ? s : s + 2 * of_d) * a * a;
      return std::pair{of_p * b * b - of_d * a * a - te * Q,
                       slope - te * (2 * rho - 1 + (rho < 0 ? Q : -Q))};
    };
    const V low = r > 0 ? min(max(1 - s / r, -far), far) : -far;
    const V high = s > 0 ? min(max(r / s, -far), far) : far;
    const V rho = root(mismatch, low, high, min(max(V{}, low), high), open);
    weigh(rho);
    const T3 along{rho * a, a, b}, normal{-b, (rho - 1) * b, a};
    const V squares = along.dot(along) / normal.dot(normal);
    const V ratio = positive(-v.dot(normal)) * b / (positive(v.dot(along)) * a);
    return {along, normal, ratio * squares * squares};
  }

  Barrier<V, kColumns> barrier(T3 p) const {
    const V rho = log(p.z / p.y), inverse = 1 / (p.y * rho - p.x);
    const T3 of_y{V{}, 1 / p.y, V{}}, of_z{V{}, V{}, 1 / p.z};
    const T3 normal = T3{V{} - 1, rho - 1, p.y * of_z.z} * inverse;
    return {normal + of_y + of_z, {normal, (of_y - of_z) * sqrt(p.y * inverse), of_y, of_z}};
  }

  T3 shadow(T3 d) const {
    const V lambda = -d.x, delta = log(d.z / lambda) + 1 + d.y / lambda;
    V q = delta / 2;
    for (int step = 0; step < 5; step++) q -= (q + log1p(q) - delta) * (1 + q) / (2 + q);
    const V y = 1 / (lambda * q), z = (1 + 1 / q) / d.z;
    return {y * log(z / y) - 1 / lambda, y, z};
  }
};

template <class V>
struct Power {
  using T3 = Triple<V>;
  static constexpr int kColumns = 5;
  double a, b;

  explicit Power(double alpha) : a(alpha), b(1 - alpha) {}

  T3 centre() const { return {splat<V>(std::sqrt(1 + a)), splat<V>(std::sqrt(1 + b)), V{}}; }
  T3 onto_cone(T3 d) const { return {d.x / a, d.y / b, d.z}; }
  T3 onto_dual(T3 p) const { return {p.x * a, p.y * b, p.z}; }
  V mean(V x, V y) const { return y * exp(a * log(x / y)); }
  Mask<V> contains(T3 p) const { return (p.x > 0) & (p.y > 0) & (mean(p.x, p.y) > abs(p.z)); }

  Mask<V> face(T3 v, T3& diagonal) const {
    const V one = V{} + 1, alpha = v.x > 0 ? V{} + a : V{} + b, own = max(v.x, v.y);
    const V of_z = alpha == 0.5 ? own / (own - 2 * min(v.x, v.y)) : alpha > 0.5 ? one : V{};
    diagonal = {v.x > 0 ? one : V{}, v.y > 0 ? one : V{}, of_z};
    return v.z == 0;
  }

  Edge<V> edge(T3 v, Mask<V> open) const {
    // The product of the least |v₃|² and the least share, over an entry of 1, has a square.
    const V whole = max(abs(v.z), splat<V>(1e-35)), reach = splat<V>(160);
    V kept, lost, x, y;
    auto part = [](V value, V square) {
      const V larger = abs(value) / 2 + sqrt(value * value / 4 + square);
      return value > 0 ? larger : square / larger;
    };
    auto at = [&](V logit) {
      const V odds = exp(logit);
      lost = whole / (1 + odds), kept = odds * lost;
      x = part(v.x, a * kept * lost), y = part(v.y, b * kept * lost);
    };
    auto mismatch = [&](V logit) {
      at(logit);
      const V both = kept * lost, bends = a * a / (x * x + a * both) + b * b / (y * y + b * both);
      const V slope = (lost - both * (lost - kept) * bends) / whole;
      return std::pair{log(kept / y) - a * log(x / y), slope};
    };
    at(root(mismatch, -reach, reach, V{}, open));
    const V sign = v.z < 0 ? V{} - 1 : V{} + 1;
    const T3 p{x, y, sign * kept}, d{a * kept / x, b * kept / y, -sign};  // d is over `lost`
    const T3 along = p * (1 / p.largest()), normal = d * (1 / d.largest());
    const V sizes = (normal.x / along.x) * (normal.y / along.y) * (lost / kept);
    return {along, normal, sizes * along.dot(along) / normal.dot(normal)};
  }

  Barrier<V, kColumns> barrier(T3 p) const {
    const V w = mean(p.x, p.y), u = 1 / p.x, v = 1 / p.y;
    const V below = 1 / (w - p.z), above = 1 / (w + p.z);
    const T3 first = T3{a * w * u, b * w * v, V{} - 1} * below;
    const T3 second = T3{a * w * u, b * w * v, V{} + 1} * above;
    const T3 bend = T3{u, -v, V{}} * sqrt(a * b * w * (below + above));
    return {first + second + T3{b * u, a * v, V{}},
            {first, second, bend, {std::sqrt(b) * u, V{}, V{}}, {V{}, std::sqrt(a) * v, V{}}}};
  }

  T3 shadow(T3 d) const {
    const V delta = min(log(mean(d.x / a, d.y / b) / abs(d.z)), splat<V>(40));
    auto mismatch = [&](V log_lambda) {
      const V inverse = exp(-log_lambda);
      V margin{}, slope{};
      for (auto [weight, c] : {std::pair{a, 1 + 1 / a}, {b, 1 + 1 / b}, {-0.5, 2.0}})
        margin += weight * log1p(c * inverse), slope += weight * c * inverse / (1 + c * inverse);
      return std::pair{log(delta / margin), slope / margin};
    };
    const V reach = splat<V>(82), start = log(2 / max(exp(delta) - 1, delta)) - delta;
    const V lambda = exp(root(mismatch, -reach, reach, start, delta > 0));
    const V x = (a * lambda + 1 + a) / d.x, y = (b * lambda + 1 + b) / d.y, w = mean(x, y);
    return {x, y, -d.z * w * w / (lambda + 2)};
  }
};

template <class V, class Cone>
class Dual {
 public:
  static constexpr int degree = 3;

  explicit Dual(Cone cone) : cone_(cone) {}

  void add_centre(V* v, V times) const { (T3::of(v) + cone_.centre() * times).put(v); }

  Mask<V> is_inside(const V* v, bool dual) const {
    return cone_.contains(dual ? T3::of(v) : cone_.onto_cone(T3::of(v)));
  }

  void slopes(const V* z, Slopes<V> to) const {
    const V one = V{} + 1;
    const T3 v = T3::of(z) * -reciprocal(T3::of(z).largest()), ones{one, one, one};
    const Mask<V> inside = cone_.contains(v), polar = cone_.contains(cone_.onto_cone(T3{} - v));
    T3 diagonal;
    const Mask<V> flat = inside | polar | cone_.face(v, diagonal);
    diagonal = ones.where(inside | (v.largest() == 0), T3{}.where(polar, diagonal));
    const Edge<V> edge = cone_.edge(v, !flat);
    const T3 along = edge.along.unit(), normal = edge.normal.unit();
    T3{one, V{}, V{}}.where(flat, along).put(to.U, 3);
    T3{V{}, one, V{}}.where(flat, normal).put(to.U + 1, 3);
    T3{V{}, V{}, one}.where(flat, along.cross(normal)).put(to.U + 2, 3);
    const V bend = edge.bend == edge.bend ? edge.bend : one;
    diagonal.where(flat, {one, V{}, 1 / (1 + bend)}).put(to.coslope);
    (ones - diagonal).where(flat, {V{}, one, 1 / (1 + 1 / bend)}).put(to.slope);
  }

  Mask<V> near_kink(const V* z, V margin) const {
    V change{}, U[9], slope[3], coslope[3];
    margin = max(margin, kEps<V> * T3::of(z).largest() + 1e-154);
    for (double side : {1, -1}) {
      V beside[3] = {z[0], z[1], z[2]};
      add_centre(beside, side * margin), slopes(beside, {U, slope, coslope});
      change += side * (slope[0] + slope[1] + slope[2]);
    }
    return abs(change) > 0.1;
  }

  void terms(V* to, const V* U, const V* sizes) const {
    for (int j = 0; j < 3; j++)
      to[j] = abs(U[j]) * sizes[0] + abs(U[3 + j]) * sizes[1] + abs(U[6 + j]) * sizes[2];
  }

  // It keeps Cholesky's factor of ∇²f, and the reciprocals of its diagonal.
  void metric(const V* x, const V* s, V* U, V* h, V* kept) const {
    const T3 p = cone_.onto_cone(T3::of(x)), d = cone_.onto_dual(T3::of(s));
    const auto barrier = cone_.barrier(p);
    V G[3 * Cone::kColumns];
    for (int j = 0; j < Cone::kColumns; j++) barrier.G[j].put(G + j, Cone::kColumns);
    factorise(G, kept);

    const V mu = p.dot(d) / 3, root_of_mu = sqrt(mu);
    const T3 p_off = p - cone_.shadow(d) * mu, d_off = d - barrier.gradient * mu;
    const T3 across = p.cross(p_off);
    const V off = p_off.dot(d_off), length = across.dot(inverse_hessian(kept, across));
    const T3 secant[] = {d_off * (1 / sqrt(off)), across * sqrt(mu / length), T3{}};
    const Mask<V> usable = (off > std::sqrt(kEps<V>) * mu) & (off < kInf<V>) & (length > 0);
    cone_.onto_cone(d * (1 / sqrt(3 * mu))).put(G, 4);
    for (int j = 0; j < 3; j++) {
      T3 column = T3{kept[j], kept[3 + j], kept[6 + j]} * root_of_mu;
      column = column - barrier.gradient * (column.dot(p) / 3);
      cone_.onto_cone(secant[j].where(usable, column)).put(G + 1 + j, 4);
    }
    principal_axes(G, 3, 4, U, h);
  }

  // The third derivative is a difference over a hundredth of the way to the boundary.
  void correction(V* to, const V* x, const V* dx, const V* ds, V target, const V* kept) const {
    const T3 p = cone_.onto_cone(T3::of(x)), dp = cone_.onto_cone(T3::of(dx));
    const T3 w = inverse_hessian(kept, cone_.onto_dual(T3::of(ds)));
    const auto here = cone_.barrier(p);
    V squares{};
    for (const T3& column : here.G) squares += column.dot(dp) * column.dot(dp);
    const V inverse = 100 * sqrt(squares);
    const auto ahead = cone_.barrier(p + dp * reciprocal(inverse));
    const T3 change = ahead.times_hessian(w) - here.times_hessian(w);
    cone_.onto_cone(change * (inverse / -2) - here.gradient * target).put(to);
  }

 private:
  using T3 = Triple<V>;
  const Cone cone_;

  // The L with LLᵀ = GGᵀ, by the modified Gram-Schmidt method on the rows of G.
  static void factorise(V* G, V* L) {
    constexpr int m = Cone::kColumns;
    for (int j = 0; j < 3; j++) {
      const V* row = G + j * m;
      const V inverse = L[9 + j] = 1 / (L[4 * j] = sqrt(inner(row, row, m)));
      for (int i = j + 1; i < 3; i++) {
        const V along = (L[3 * i + j] = inner(G + i * m, row, m) * inverse) * inverse;
        for (int k = 0; k < m; k++) G[i * m + k] -= along * row[k];
        L[3 * j + i] = V{};
      }
    }
  }

  static T3 inverse_hessian(const V* L, T3 v) {
    const V a = v.x * L[9], b = (v.y - L[3] * a) * L[10], c = (v.z - L[6] * a - L[7] * b) * L[11];
    const V z = c * L[11], y = (b - L[7] * z) * L[10];
    return {(a - L[3] * y - L[6] * z) * L[9], y, z};
  }
};

}  // namespace sppa
