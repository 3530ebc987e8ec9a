// Cones of positive semidefinite matrices: _sets/kinds/semidefinite.py. kinds.h lists the methods.
#pragma once

#include "frames.h"

namespace sppa {

template <class V>
class Semidefinite {
 public:
  static constexpr int kMatrices = 5;  // that `work` must hold
  const int degree;

  Semidefinite(int order, V* work)
      : degree(order), k_(order), A_(work), B_(A_ + k_ * k_), C_(B_ + k_ * k_), Q_(C_ + k_ * k_),
        values_(Q_ + k_ * k_) {}

  void add_centre(V* v, V times) const {
    for (int i = 0, at = 0; i < k_; at += k_ - i++) v[at] += times;
  }

  Mask<V> is_inside(const V* v, bool /*dual*/) { return unpack(A_, v), cholesky(A_); }

  void slopes(const V* z, Slopes<V> to) {
    decompose(z), write_frame(to.U);
    each([&](int at, int i, int j) {
      const V above = positive(values_[i]) + positive(values_[j]);
      const V below = positive(-values_[i]) + positive(-values_[j]), total = above + below;
      to.slope[at] = total == 0 ? V{} : above / total;
      to.coslope[at] = total == 0 ? V{} + 1 : below / total;
    });
  }

  Mask<V> near_kink(const V* z, V margin) {
    decompose(z);
    Mask<V> near{};
    for (int i = 0; i < k_; i++) near |= abs(values_[i]) <= margin;
    return near;
  }

  void terms(V* to, const V* /*U*/, const V* sizes) const {
    const int size = k_ * (k_ + 1) / 2;
    std::fill_n(to, size, sqrt(inner(sizes, sizes, size) / k_));
  }

  // It keeps R, Z = R⁻ᵀ and λ, for RᵀXR = ZᵀSZ = diag(λ).
  void metric(const V* x, const V* s, V* U, V* h, V* kept) {
    V *R = kept, *Z = R + k_ * k_, *lambda = Z + k_ * k_;
    unpack(A_, x), cholesky(A_), unpack(B_, s), cholesky(B_);
    multiply(C_, A_, true, B_, false), principal_axes(C_, k_, k_, Q_, lambda);
    multiply(Z, A_, false, Q_, false);
    for (int j = 0; j < k_; j++) lambda[j] = sqrt(lambda[j]), values_[j] = 1 / sqrt(lambda[j]);
    for (int i = 0; i < k_ * k_; i++) Z[i] *= values_[i % k_];
    multiply(C_, B_, true, Z, false), multiply(R, B_, false, C_, false);
    for (int i = 0; i < k_ * k_; i++) C_[i] = R[i] *= values_[i % k_] * values_[i % k_];
    principal_axes(C_, k_, k_, Q_, values_), write_frame(U);
    each([&](int at, int i, int j) { h[at] = values_[i] * values_[j]; });
  }

  void correction(V* to, const V* /*x*/, const V* dx, const V* ds, V target, const V* kept) {
    const V *R = kept, *Z = R + k_ * k_, *lambda = Z + k_ * k_;
    unpack(A_, dx), multiply(C_, R, true, A_, false), multiply(A_, C_, false, R, false);
    unpack(B_, ds), multiply(C_, Z, true, B_, false), multiply(B_, C_, false, Z, false);
    multiply(C_, A_, false, B_, false);
    each([&](int, int i, int j) {
      const V sum = C_[i * k_ + j] + C_[j * k_ + i] - (i == j ? 2 * target : V{});
      A_[i * k_ + j] = A_[j * k_ + i] = sum / (lambda[i] + lambda[j]);
    });
    multiply(C_, R, false, A_, false), multiply(A_, C_, false, R, true);
    each([&](int at, int i, int j) { to[at] = weight(i, j) * A_[i * k_ + j]; });
  }

 private:
  const int k_;
  V *A_, *B_, *C_, *Q_, *values_;

  static double weight(int i, int j) { return i == j ? 1 : M_SQRT2; }

  // `visit` gets each packed entry's place, column and row.
  template <class Visit>
  void each(Visit visit) const {
    for (int i = 0, at = 0; i < k_; i++)
      for (int j = i; j < k_; j++) visit(at++, i, j);
  }

  void unpack(V* M, const V* v) const {
    each([&](int at, int i, int j) { M[i * k_ + j] = M[j * k_ + i] = v[at] * (1 / weight(i, j)); });
  }

  void multiply(V* __restrict to, const V* L, bool turn_left, const V* R, bool turn_right) const {
    const int li = turn_left ? 1 : k_, lm = turn_left ? k_ : 1;
    const int rm = turn_right ? 1 : k_, rj = turn_right ? k_ : 1;
    for (int i = 0; i < k_; i++)
      for (int j = 0; j < k_; j++) {
        V sum{};
        for (int m = 0; m < k_; m++) sum += L[i * li + m * lm] * R[m * rm + j * rj];
        to[i * k_ + j] = sum;
      }
  }

  // To the lower factor. Returns the lanes that have one.
  Mask<V> cholesky(V* M) const {
    Mask<V> definite = V{} == 0;
    for (int j = 0; j < k_; j++) {
      V* row = M + j * k_;
      const V pivot = row[j] - inner(row, row, j), inverse = 1 / (row[j] = sqrt(pivot));
      definite &= pivot > 0;
      for (int i = j + 1; i < k_; i++)
        M[i * k_ + j] = (M[i * k_ + j] - inner(M + i * k_, row, j)) * inverse, row[i] = V{};
    }
    return definite;
  }

  // A shift by the norm makes the eigenvectors those of the singular value decomposition.
  void decompose(const V* z) {
    unpack(A_, z);
    const V inverse = reciprocal(sqrt(inner(A_, A_, k_ * k_)));
    for (int i = 0; i < k_ * k_; i++) B_[i] = A_[i] * inverse + (i % (k_ + 1) ? 0 : 1.25);
    principal_axes(B_, k_, k_, Q_, values_), multiply(B_, A_, false, Q_, false);
    for (int j = 0; j < k_; j++) {
      values_[j] = V{};
      for (int i = 0; i < k_; i++) values_[j] += Q_[i * k_ + j] * B_[i * k_ + j];
    }
  }

  void write_frame(V* U) const {
    each([&](int, int i, int j) {
      const V *first = Q_ + i * k_, *second = Q_ + j * k_;
      each([&](int, int a, int b) {
        *U++ = (first[a] * second[b] + first[b] * second[a]) * (weight(i, j) * weight(a, b) / 2);
      });
    });
  }
};

}  // namespace sppa
