// Symmetric blocks as U·diag(values)·Uᵀ, as in _sets/frames.py. Matrices are stored by rows.
#pragma once

#include "cones.h"

namespace sppa {

template <class V>
V inner(const V* u, const V* v, int size) {
  V sum{};
  for (int i = 0; i < size; i++) sum += u[i] * v[i];
  return sum;
}

// One block's U. No result may share its memory with an argument.
template <class V>
struct Frame {
  const V* U;
  int size;

  // Uᵀv, where v's entries lie `stride` apart. The columns of a program's matrix are mostly zero.
  void turn(V* __restrict to, const V* v, int stride = 1) const {
    std::fill_n(to, size, V{});
    for (int i = 0; i < size; i++) {
      const V entry = v[i * stride];
      if (size > 3 && !any(entry != 0)) continue;
      for (int j = 0; j < size; j++) to[j] += U[i * size + j] * entry;
    }
  }

  void turn_back(V* __restrict to, const V* v) const {
    for (int i = 0; i < size; i++) to[i] = inner(U + i * size, v, size);
  }

  // v times U·diag(values)·Uᵀ, in place.
  void apply(const V* values, V* v, V* spare) const {
    turn(spare, v);
    for (int i = 0; i < size; i++) spare[i] *= values[i];
    turn_back(v, spare);
  }
};

// The frame and eigenvalues of GGᵀ, by Hestenes's one-sided Jacobi rotations of the rows of G.
template <class V>
void principal_axes(V* G, int rows, int width, V* U, V* values) {
  constexpr int kSweeps = 20;
  for (int i = 0; i < rows; i++)
    for (int j = 0; j < rows; j++) U[i * rows + j] = V{} + (i == j);
  for (int sweep = 0, turned = true;; sweep++) {
    for (int i = 0; i < rows; i++) values[i] = inner(G + i * width, G + i * width, width);
    if (!turned || sweep == kSweeps) return;
    turned = false;
    // Neighbours in this order share no row, so their rotations overlap in time.
    for (int sum = 1; sum < 2 * rows - 2; sum++)
      for (int i = std::max(0, sum - rows + 1), j = sum - i; i < j; i++, j--) {
        V *u = G + i * width, *v = G + j * width;
        const V off = inner(u, v, width), gap = (values[j] - values[i]) / 2;
        const Mask<V> turns = off * off > width * kEps<V> * kEps<V> * abs(values[i] * values[j]);
        if (!any(turns)) continue;
        turned = true;
        const V radius = sqrt(gap * gap + off * off);
        const V tan = turns ? off / (gap < 0 ? gap - radius : gap + radius) : V{};
        const V cos = 1 / sqrt(1 + tan * tan), sin = cos * tan;
        auto rotate = [=](V& a, V& b) {
          const V first = cos * a - sin * b;
          b = sin * a + cos * b, a = first;
        };
        for (int k = 0; k < width; k++) rotate(u[k], v[k]);
        for (int k = 0; k < rows; k++) rotate(U[k * rows + i], U[k * rows + j]);
        values[i] -= tan * off, values[j] += tan * off;
      }
  }
}

// Where a kind puts its projection's derivative D: the frame, and the eigenvalues of D and I − D.
template <class V>
struct Slopes {
  V *U, *slope, *coslope;
};

}  // namespace sppa
