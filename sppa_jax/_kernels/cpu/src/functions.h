// Elementary functions and roots of scalar equations, for all lanes at once, in float64.
#pragma once

#include "lanes.h"

namespace sppa {

// Adding this rounds to an integer, which is then the sum's low bits.
constexpr double kRounder = 0x1.8p52;
constexpr double kLog2High = 0x1.62e42feep-1, kLog2Low = 0x1.a39ef35793c76p-33;

// For x ≤ 709. It is 2ᵏ times a Taylor polynomial, and 0 where that would underflow.
template <class V>
V exp(V x) {
  if constexpr (kLanes<V> == 1) {
    return std::exp(x);
  } else {
    const V shifted = max(x, splat<V>(-708)) * M_LOG2E + kRounder, k = shifted - kRounder;
    const V r = (x - k * kLog2High) - k * kLog2Low;
    V sum = V{} + 1;
    UNROLLED for (int i = 13; i > 0; i--) sum = 1 + sum * (r * (1.0 / i));
    const Mask<V> power = (Mask<V>(shifted) - Mask<V>(splat<V>(kRounder)) + 1023) & 2047;
    return x < -708 ? V{} : sum * V(power << 52);
  }
}

// With x = 2ᵏm and m² between ½ and 2, log m = 2·artanh((m − 1)/(m + 1)).
template <class V>
V log(V x) {
  if constexpr (kLanes<V> == 1) {
    return std::log(x);
  } else {
    const Mask<V> bits = Mask<V>(abs(x)), k = (bits - Mask<V>(splat<V>(M_SQRT1_2))) >> 52;
    const V m = V(bits - k * (int64_t(1) << 52)), s = (m - 1) / (m + 1);
    const V power = V(k + Mask<V>(splat<V>(kRounder))) - kRounder;
    const V square = s * s, fourth = square * square;
    V odd{}, even{};  // two short sums overlap in time
    UNROLLED for (int i = 19; i > 1; i -= 4)
      odd = odd * fourth + 2.0 / i, even = even * fourth + 2.0 / (i + 2);
    const V rest = s * square * (odd + square * even);
    const V value = power * kLog2High + (2 * s + (rest + power * kLog2Low));
    const V otherwise = x == 0 ? splat<V>(-kInf<V>) : x > 0 ? x : splat<V>(NAN);
    return (x > 0) & (x < kInf<V>) ? value : otherwise;
  }
}

template <class V>
V log1p(V x) {
  const V sum = 1 + x;
  return sum == 1 ? x : log(sum) * (x / (sum - 1));
}

// _sets/kinds/roots.py, where f gives its value and its slope. Lanes that are not `open` keep t.
template <class V, class F>
V root(F f, V low, V high, V t, Mask<V> open) {
  constexpr int kMostSteps = 60;
  constexpr double kTiny = 2e-12;  // eps^¾
  auto exp_asinh = [](V v) {
    const V sum = abs(v) + sqrt(1 + v * v);
    return v > 0 ? sum : 1 / sum;
  };
  V last = splat<V>(kInf<V>), older = last;
  for (int step = 0; step < kMostSteps && any(open); step++) {
    const auto [value, slope] = f(t);
    low = value < 0 ? t : low, high = value < 0 ? high : t;
    V next = t - value / slope;
    const V size = 1 + abs(t), length = abs(next - t);
    const Mask<V> tiny = (length <= kTiny * size) & (slope > 0) & (slope < kInf<V>);
    const Mask<V> quick = tiny | ((next >= low) & (next <= high) & (2 * length < older));
    if (any(open & !quick)) {
      const V middle = sqrt(exp_asinh(low) * exp_asinh(high));
      next = quick ? next : (middle - 1 / middle) / 2;
    }
    older = last, last = abs(next - t), t = open ? next : t;
    open &= (!tiny) & (high - low > 4 * kEps<V> * size) & (value == value);
  }
  return t;
}

}  // namespace sppa
