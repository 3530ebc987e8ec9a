// A sparse quasi-definite matrix K = [[P, Cᵀ], [C, 0]], and the LDLᵀ factors of K plus a diagonal.
// All members of a batch share one pattern, so the lanes share every index.
#pragma once

#include <numeric>

#include "cones.h"

namespace sppa {

// Lists of items, one for each row, that lie one after another.
template <class Item>
class Rows {
 public:
  struct Row {
    const Item *first, *last;
    const Item* begin() const { return first; }
    const Item* end() const { return last; }
    int size() const { return int(last - first); }
  };

  // A counting sort. `visit(add)` calls `add(row, item)` for every item, and is called twice.
  template <class Visit>
  void fill(int rows, Visit visit) {
    starts_.assign(rows + 2, 0);
    visit([&](int row, Item) { starts_[row + 2]++; });
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    items_.resize(starts_.back());
    visit([&](int row, Item item) { items_[starts_[row + 1]++] = item; });
  }

  Row operator[](int i) const {
    return {items_.data() + starts_[i], items_.data() + starts_[i + 1]};
  }
  int start(int i) const { return starts_[i]; }
  int size() const { return int(items_.size()); }

 private:
  std::vector<int> starts_;
  std::vector<Item> items_;
};

struct Entry {
  int column, value;  // `value` is where it is stored
};

// The rows of a cone have the same columns, so that they can be turned into any frame. They are
// stored as a dense block, and Cᵀ shares the values of C.
struct Pattern : Blocks {
  const int primal;         // the size of P
  std::vector<int> target;  // where each given entry is stored, or −1
  std::vector<int> offset;  // where each block is
  int stored = 0;
  Rows<Entry> rows;
  const int32_t* position;  // of each row in the order of elimination. The rest is in that order.
  Rows<Entry> lower;        // K up to its diagonal
  Rows<int> factor;         // the rows of each column of L
  Rows<Entry> by_row;       // the same entries, by row
  double work = 0;          // the multiplications of a factorisation

  // `indices` has a row and a column for each given entry. Those outside [P; C] are ignored.
  Pattern(const Blocks& blocks, int primal, const int32_t* indices, int count,
          const int32_t* position)
      : Blocks(blocks), primal(primal), target(count, -1), position(position) {
    lay_out(indices, count);
    lower.fill(n, [&](auto add) {
      for (int i = 0; i < n; i++)
        for (Entry e : rows[i])
          if (position[e.column] <= position[i]) add(position[i], {position[e.column], e.value});
    });
    analyse();
  }

 private:
  void lay_out(const int32_t* indices, int count) {
    std::vector<int> owner(n), place(primal, -1), columns, first{0};
    for (Block b : *this) std::fill_n(&owner[b.head], b.size, b.index);
    Rows<int> given;
    given.fill(int(size()), [&](auto add) {
      for (int k = 0; k < count; k++)
        if (unsigned(indices[2 * k]) < unsigned(n) &&
            unsigned(indices[2 * k + 1]) < unsigned(primal))
          add(owner[indices[2 * k]], k);
    });
    for (Block b : *this) {
      for (int k : given[b.index]) {
        const int j = indices[2 * k + 1];
        if (place[j] < first.back()) place[j] = int(columns.size()), columns.push_back(j);
      }
      const int width = int(columns.size()) - first.back();
      for (int k : given[b.index])
        target[k] = stored + (indices[2 * k] - b.head) * width +
                    place[indices[2 * k + 1]] - first.back();
      offset.push_back(stored), first.push_back(int(columns.size()));
      stored += b.size * width;
    }
    rows.fill(n, [&](auto add) {
      for (Block b : *this)
        for (int i = b.head, value = offset[b.index]; i < b.end(); i++)
          for (int k = first[b.index]; k < first[b.index + 1]; k++, value++) {
            add(i, {columns[k], value});
            if (i >= primal) add(columns[k], {i, value});
          }
    });
  }

  // Row k of L holds the paths from the entries of K's row k up the elimination tree (Liu, 1990).
  void analyse() {
    factor.fill(n, [&](auto add) {
      std::vector<int> parent(n, -1), seen(n);
      for (int k = 0; k < n; k++) {
        seen[k] = k;
        for (Entry e : lower[k])
          for (int j = e.column; seen[j] != k; j = parent[j]) {
            if (parent[j] < 0) parent[j] = k;
            seen[j] = k, add(j, k);
          }
      }
    });
    by_row.fill(n, [&](auto add) {
      for (int j = 0, value = 0; j < n; j++)
        for (int k : factor[j]) add(k, {j, value++});
    });
    for (int j = 0; j < n; j++) work += 0.5 * factor[j].size() * factor[j].size();
  }
};

// K, with the products of `Matrix` for J = KΣ, where Σ is 1 on P's variables and −1 on the others.
template <class V>
class SaddleMatrix {
 public:
  Array<V> values;

  explicit SaddleMatrix(const Pattern& pattern)
      : values(pattern.stored), pattern_(pattern), signed_(pattern.n) {}

  // (Kx)ᵢ
  V row_times(int i, const V* x) const {
    V sum{};
    for (Entry e : pattern_.rows[i]) sum += values[e.value] * x[e.column];
    return sum;
  }

  void affine(V* y, const V* x, const V* q) {
    for (int i = 0; i < pattern_.n; i++) signed_[i] = i < pattern_.primal ? x[i] : -x[i];
    for (int i = 0; i < pattern_.n; i++) y[i] = row_times(i, signed_) + q[i];
  }

  void magnitudes(V* y, const V* x) const {
    for (int i = 0; i < pattern_.n; i++) {
      V sum{};
      for (Entry e : pattern_.rows[i]) sum += abs(values[e.value] * x[e.column]);
      y[i] = sum;
    }
  }

  void magnitudes_transposed(V* y, const V* x) const { magnitudes(y, x); }

  V largest_term(int i, const V* x) const {
    V largest{};
    for (Entry e : pattern_.rows[i]) largest = max(largest, abs(values[e.value] * x[e.column]));
    return largest;
  }

 private:
  const Pattern& pattern_;
  Array<V> signed_;
};

// The up-looking factorisation, without pivoting.
template <class V>
class LDL {
 public:
  explicit LDL(const Pattern& pattern)
      : p_(pattern), sign_(pattern.n), L_(pattern.factor.size()), inverse_(pattern.n),
        work_(pattern.n) {
    for (int i = 0; i < p_.n; i++) sign_[p_.position[i]] = i < p_.primal ? 1 : -1;
  }

  // Of K + Σ(diag(h) + δ), for h ≥ 0. No pivot is then below δ, unless by rounding.
  void factorise(const V* K, const V* h, Number<V> delta) {
    V* y = work_;
    for (int i = 0; i < p_.n; i++) y[p_.position[i]] = sign_[p_.position[i]] * (h[i] + delta);
    for (int k = 0; k < p_.n; k++) {
      for (Entry e : p_.lower[k]) y[e.column] += K[e.value];
      V pivot = y[k];
      y[k] = V{};
      for (Entry e : p_.by_row[k]) {
        const V entry = y[e.column];
        y[e.column] = V{};
        subtract_column(y, e.column, e.value - p_.factor.start(e.column), entry);
        pivot -= entry * (L_[e.value] = entry * inverse_[e.column]);
      }
      inverse_[k] = sign_[k] / max(sign_[k] * pivot, splat<V>(delta));
    }
  }

  void solve(V* v) {
    V* y = work_;
    for (int i = 0; i < p_.n; i++) y[p_.position[i]] = v[i];
    for (int j = 0; j < p_.n; j++) subtract_column(y, j, p_.factor[j].size(), y[j]);
    for (int j = p_.n - 1; j >= 0; j--) {
      const V* column = L_ + p_.factor.start(j);
      V sum = y[j] * inverse_[j];
      for (int i : p_.factor[j]) sum -= *column++ * y[i];
      y[j] = sum;
    }
    for (int i = 0; i < p_.n; i++) v[i] = y[p_.position[i]];
  }

 private:
  const Pattern& p_;
  std::vector<Number<V>> sign_;
  Array<V> L_, inverse_, work_;

  // y −= factor·(the first entries of L's column j)
  void subtract_column(V* __restrict y, int j, int count, V factor) const {
    const V* column = L_ + p_.factor.start(j);
    const int* rows = p_.factor[j].begin();
    if (count > kPack<V> && rows[count - 1] - rows[0] < count)
      add(y + rows[0], -factor, column, count);
    else for (int k = 0; k < count; k++) y[rows[k]] -= factor * column[k];
  }
};

}  // namespace sppa
