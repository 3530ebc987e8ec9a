// The Newton system A + B·SJS of a cone program, where J = [[P, −Cᵀ], [C, 0]]. As in
// _linear/sparse/host/ldl.py, each cone is turned to the frame in which H = B⁻¹A is diagonal, and
// the factors of a regularised matrix are refined against the true one.
#pragma once

#include "kinds.h"
#include "sparse.h"

namespace sppa {

template <class V>
class SaddleSystem {
 public:
  using T = Number<V>;
  static constexpr bool kFramed = true;
  using Pairs = AnyPair<V>;
  SaddleMatrix<V> J;
  Array<V> unit;
  std::vector<Eigenvalues<V>> A, B;
  const V *frame_of_A = nullptr, *frame_of_B = nullptr;  // which are the same
  Array<V> framed_A, framed_B;       // the eigenvalues of framed blocks, by variable
  const V* frames = nullptr;         // and their U
  T regularisation = 0;              // δ
  Mask<V> careful = V{} == 0;        // the lanes that refine
  bool by_rows = false;              // whether they go on until each row is right in its own terms

  explicit SaddleSystem(const Pattern& pattern)
      : J(pattern), unit(pattern.n), A(pattern.size()), B(pattern.size()),
        framed_A(pattern.n), framed_B(pattern.n), p_(pattern), n_(pattern.n), turned_(pattern),
        factors_(pattern), mirror_(n_), h_(n_), b_(n_), rhs_(n_), correction_(n_),
        spare_(pattern.widest) {}

  void times_A(Block b, V* v) { apply(b, A, framed_A, v); }
  void times_B(Block b, V* v) { apply(b, B, framed_B, v); }

  void factorise_quickly(bool /*psd*/) {
    V* K = turned_.values;
    for (Block b : p_) {
      const auto columns = p_.rows[b.head];
      for (int i = b.head; i < b.end(); i++) {
        const int k = i - b.head;
        const auto pick = [k](auto& e) { return k == 0 ? e.low : k == 1 ? e.high : e.rest; };
        const V a = b.framed() ? framed_A[i] : pick(A[b.index]);
        b_[i] = max(b.framed() ? framed_B[i] : pick(B[b.index]), a * T(kLeast));
        h_[i] = a / b_[i];
        for (Entry e : p_.rows[i])
          if (e.column < p_.primal) K[e.value] = unit[i] * J.values[e.value] * unit[e.column];
      }
      if (b.size == 1) continue;
      if (!b.framed()) set_frame(b);
      for (Entry e : columns) turn(b, K + e.value, columns.size());
    }
    factors_.factorise(K, h_, regularisation);
  }

  // Returns the lanes in which refinement reached the target.
  Mask<V> solve(V* v, bool transposed = false) {
    for (Block b : p_) if (b.size > 1) turn(b, v + b.head, 1);
    // With K = GΣ, the system is B(K + ΣH)Σ and its transpose is Σ(K + ΣH)B.
    V size{};
    for (int i = 0; i < n_; i++) {
      size = max(size, abs(v[i]));
      rhs_[i] = v[i] = transposed ? sign(i) * v[i] : v[i] / b_[i];
    }
    factors_.solve(v);
    const Mask<V> converged = any(careful) ? refine(v, size, transposed) : Mask<V>{};
    if (by_rows) refine_rows(v, converged);
    for (int i = 0; i < n_; i++) v[i] = transposed ? v[i] / b_[i] : sign(i) * v[i];
    for (Block b : p_) if (b.size > 1) turn_back(b, v + b.head);
    return converged;
  }

 private:
  static constexpr double kLeast = 1e-30;  // stands in for an eigenvalue 0 of B
  // Refinement gains 8 digits a step on a regular system, and cannot get far below the target.
  static constexpr int kRefinements = 6;
  static constexpr double kTarget = 1e-14;
  static constexpr T kRootHalf = T(0.70710678118654752440);

  const Pattern& p_;
  const int n_;
  SaddleMatrix<V> turned_;
  LDL<V> factors_;
  Array<V> mirror_;  // Householder's m, where I − mmᵀ takes w to ∓e₁. The head holds that sign.
  Array<V> h_, b_, rhs_, correction_, spare_;

  T sign(int i) const { return i < p_.primal ? 1 : -1; }

  Frame<V> frame(Block b) const { return {frames + b.frame, b.size}; }

  void apply(Block b, const std::vector<Eigenvalues<V>>& spectra, const V* framed, V* v) {
    if (b.framed()) frame(b).apply(framed + b.head, v + b.head, spare_);
    else spectra[b.index].apply(b, frame_of_B, v);
  }

  Mask<V> refine(V* u, V size, bool transposed) {
    Mask<V> open = careful, converged{};
    V last = splat<V>(kInf<V>);
    for (int step = 0;; step++) {
      V error{}, length{};
      for (int i = 0; i < n_; i++) {
        correction_[i] = rhs_[i] - turned_.row_times(i, u) - sign(i) * h_[i] * u[i];
        error = max(error, abs(transposed ? correction_[i] : b_[i] * correction_[i]));
        length = max(length, abs(u[i]));
      }
      converged |= open & (error <= T(kTarget) * (size + length));
      open &= (!converged) & (error < last / 2);
      if (step == kRefinements || !any(open)) return converged;
      last = error;
      factors_.solve(correction_);
      for (int i = 0; i < n_; i++) u[i] = open ? u[i] + correction_[i] : u[i];
    }
  }

  // An entry like e⁻³⁰ is below the error that the regularisation leaves beside the others.
  void refine_rows(V* u, Mask<V> open) {
    V last = splat<V>(kInf<V>);
    for (int step = 0; step < kRefinements; step++) {
      V error{};
      turned_.magnitudes(correction_, u);
      for (int i = 0; i < n_; i++) {
        const V own = sign(i) * h_[i] * u[i], residual = rhs_[i] - turned_.row_times(i, u) - own;
        const V terms = correction_[i] + abs(own) + abs(rhs_[i]);
        correction_[i] = abs(residual) > T(kTarget) * terms ? residual : V{};
        error = max(error, abs(b_[i] * correction_[i]));
      }
      if (!any(open &= (error > 0) & (error < last / 2))) return;
      last = error;
      factors_.solve(correction_);
      for (int i = 0; i < n_; i++) u[i] = open ? u[i] + correction_[i] : u[i];
    }
  }

  void set_frame(Block b) {
    const V *w = frame_of_B, length = tail_norm(w, b), one = V{} + 1;
    const V first = length > 0 ? w[b.head + 1] / length : one, side = first >= 0 ? one : -one;
    const V factor = 1 / sqrt(1 + abs(first)), rest = factor * reciprocal(length);
    mirror_[b.head] = -side, mirror_[b.head + 1] = (first + side) * factor;
    for (int i = b.head + 2; i < b.end(); i++) mirror_[i] = w[i] * rest;
  }

  void reflect(Block b, V* v, int stride) const {
    const V* m = mirror_ + b.head;
    V along{};
    for (int i = 1; i < b.size; i++) along += m[i] * v[i * stride];
    for (int i = 1; i < b.size; i++) v[i * stride] -= along * m[i];
  }

  // To the coordinates on (1, −w)/√2, (1, w)/√2 and the directions across w.
  void turn(Block b, V* v, int stride) {
    if (b.framed()) {
      frame(b).turn(spare_, v, stride);
      for (int i = 0; i < b.size; i++) v[i * stride] = spare_[i];
      return;
    }
    reflect(b, v, stride);
    const V head = v[0], along = mirror_[b.head] * v[stride];
    v[0] = kRootHalf * (head - along), v[stride] = kRootHalf * (head + along);
  }

  void turn_back(Block b, V* v) {
    if (b.framed()) {
      std::copy_n(v, b.size, &spare_[0]);
      return frame(b).turn_back(v, spare_);
    }
    const V low = v[0], high = v[1];
    v[0] = kRootHalf * (low + high), v[1] = kRootHalf * mirror_[b.head] * (high - low);
    reflect(b, v, 1);
  }
};

}  // namespace sppa
