// The Newton system A + B·SJS, where A and B are block diagonal and S = diag(unit) is constant on
// each block. It follows _linear/dense.py.
#pragma once

#include "cones.h"
#include "factors.h"

namespace sppa {

template <class V>
class System {
 public:
  static constexpr bool kFramed = false;  // whether it takes such blocks
  using Pairs = Pair<V>;
  Matrix<V> J;
  Array<V> unit;
  std::vector<Eigenvalues<V>> A, B;
  const V *frame_of_A = nullptr, *frame_of_B = nullptr;  // the directions w

  explicit System(const Blocks& blocks)
      : J(blocks.n), unit(blocks.n), A(blocks.size()), B(blocks.size()), blocks_(blocks),
        n_(blocks.n), factors_(n_), inverse_(blocks.size()), rows_(n_), columns_(n_), along_(n_) {}

  void times_A(Block b, V* v) const { A[b.index].apply(b, frame_of_A, v); }
  void times_B(Block b, V* v) const { B[b.index].apply(b, frame_of_B, v); }

  // As B(SJS + B⁻¹A), for a symmetric J and one frame. Rounding in B⁻¹A would swamp J, so B is
  // raised to a condition number of 1/√eps, and a solution is right to about √eps.
  void factorise_definite() {
    form_ = kDefinite;
    for (Block b : blocks_) {
      const Eigenvalues<V>& own = B[b.index];
      const V floor = max(max(own.low, own.high) * std::sqrt(kEps<V>), splat<V>(kEps<V> * kEps<V>));
      inverse_[b.index] = own.map(b, own, [floor](V v, V) { return 1 / max(v, floor); });
      for (int i = b.head; i < b.end(); i++) {
        V* __restrict row = factors_.a[i];
        const V *given = J[i], *units = unit, factor = unit[i];
        for (int j = i / kPack<V> * kPack<V>; j < n_; j += kPack<V>)
          write(row + j, factor * read(given + j) * read(units + j));
      }
      const auto H = A[b.index].map(b, inverse_[b.index], [](V u, V v) { return u * v; });
      add_block(b, H, frame_of_B, /*upper=*/true, identity);
    }
    factors_.cholesky();
  }

  void factorise_quickly(bool psd) { psd ? factorise_definite() : factorise(Mask<V>{}); }

  void factorise(Mask<V> careful) {
    form_ = kGeneral;
    assemble(unit, identity);
    factors_.lu(careful);
  }

  // With rows and columns equilibrated by the magnitudes of their terms, so that what has cancelled
  // stays small. `sizes` are those of the unknowns. Returns the least pivot.
  V factorise_equilibrated(const V* sizes) {
    form_ = kEquilibrated;
    Matrix<V>& a = factors_.a;
    assemble(unit, [](V v) { return abs(v); });
    std::fill_n(&columns_[0], n_, V{});
    for (int i = 0; i < n_; i++) {
      const V largest = a.largest_term(i, sizes), factor = largest > 0 ? 1 / largest : V{} + 1;
      rows_[i] = factor;
      for (int j = 0; j < n_; j++) columns_[j] = max(columns_[j], factor * a[i][j]);
    }
    for (int j = 0; j < n_; j++) columns_[j] = columns_[j] > 0 ? 1 / columns_[j] : V{} + 1;
    assemble(unit, identity);
    for (int i = 0; i < n_; i++)
      for (int j = 0; j < n_; j++) a[i][j] = rows_[i] * a[i][j] * columns_[j];
    factors_.lu();
    return factors_.least_pivot();
  }

  // Only LU factors can be transposed.
  void solve(V* v, bool transposed = false) const {
    if (form_ == kDefinite)
      for (Block b : blocks_) inverse_[b.index].apply(b, frame_of_B, v);
    if (form_ == kEquilibrated) multiply(v, transposed ? columns_ : rows_);
    if (transposed) factors_.triangles().solve_transposed(v);
    else factors_.triangles().solve(v);
    if (form_ == kEquilibrated) multiply(v, transposed ? rows_ : columns_);
  }

 private:
  const Blocks& blocks_;
  const int n_;
  Factors<V> factors_;
  enum { kDefinite, kGeneral, kEquilibrated } form_ = kGeneral;
  std::vector<Eigenvalues<V>> inverse_;  // of B
  Array<V> rows_, columns_, along_;

  static constexpr auto identity = [](V v) { return v; };

  void multiply(V* v, const V* factors) const {
    for (int i = 0; i < n_; i++) v[i] *= factors[i];
  }

  // The whole matrix, with `f` applied to each factor of each term.
  template <class F>
  void assemble(const V* __restrict units, F f) {
    for (Block b : blocks_) {
      const Eigenvalues<V>& own = B[b.index];
      const V *__restrict top = J[b.head], *w = frame_of_B, s = units[b.head];
      const V rest = f(own.rest) * s, plus = f(own.plus()) * s, minus = f(own.minus()) * s;
      V* __restrict head = factors_.a[b.head];
      V* __restrict along = along_;
      if (b.size == 1) {
        for (int j = 0; j < n_; j++) head[j] = rest * f(top[j]) * units[j];
      } else {
        std::fill_n(along, n_, V{});
        for (int i = b.head + 1; i < b.end(); i++) {
          const V *__restrict given = J[i], factor = f(w[i]);
          for (int j = 0; j < n_; j++) along[j] += factor * f(given[j]);
        }
        const V corner = f(own.low + own.high) / 2 * s;
        for (int j = 0; j < n_; j++) {
          head[j] = (corner * f(top[j]) + minus * along[j]) * units[j];
          along[j] = minus * f(top[j]) + plus * along[j];
        }
        for (int i = b.head + 1; i < b.end(); i++) {
          V* __restrict row = factors_.a[i];
          const V *__restrict given = J[i], factor = f(w[i]);
          for (int j = 0; j < n_; j++) row[j] = (rest * f(given[j]) + factor * along[j]) * units[j];
        }
      }
      add_block(b, A[b.index], frame_of_A, /*upper=*/false, f);
    }
  }

  template <class F>
  void add_block(Block b, const Eigenvalues<V>& own, const V* __restrict w, bool upper, F f) {
    Matrix<V>& a = factors_.a;
    const V plus = own.plus(), minus = own.minus();
    a[b.head][b.head] += f(own.low + own.high) / 2;
    for (int i = b.head + 1; i < b.end(); i++) {
      V* __restrict row = a[i];
      const V factor = plus * w[i];
      a[b.head][i] += f(minus * w[i]);
      row[b.head] += f(minus * w[i]);
      for (int j = upper ? i : b.head + 1; j < b.end(); j++) row[j] += f(factor * w[j]);
      row[i] += f(own.rest);
    }
  }
};

}  // namespace sppa
