// A team of threads takes one member of a batch, with one thread for each of its N rows.
//
// _kernels/gpu/launch.py defines N, TEAM, STAGED, Real and each kernel's own constants before these
// sources. A team is a power of two of threads within a warp, or else a whole block. Every branch
// around a barrier is taken by the whole block, so teams that share a warp never diverge: one that
// has finished repeats its last step and keeps its result.
#pragma once

#include "numbers.cuh"

constexpr int WARP = 32;
constexpr unsigned WHOLE_WARP = ~0u;
constexpr int THREADS = TEAM < WARP ? WARP : TEAM;  // of a block
constexpr int TEAMS = THREADS / TEAM;

// What may change without a new compilation.
struct Launch {
  int members, columns;  // each member has so many right-hand sides
  int mapped[4];         // whether each operand has an entry for each member, or one for all
};

// A team's shared memory. Its exchanges alternate between two buffers, so that each needs one
// barrier. An odd stride in the matrix avoids bank conflicts along both rows and columns.
struct alignas(16) Workspace {
  static constexpr int PADDED = (N + 3) / 4 * 4, STRIDE = STAGED ? N | 1 : N;

  alignas(16) Real pivot_rows[2][PADDED + 4];
  alignas(16) Real vectors[2][PADDED];
  Real matrix[STAGED ? N * STRIDE : 1];
};

struct Sum {
  template <class T>
  INLINE T operator()(T a, T b) const { return a + b; }
};

struct Max {
  template <class T>
  INLINE T operator()(T a, T b) const { return a > b ? a : b; }
};

class Team {
 public:
  const int thread = anew(threadIdx.x), rank = unsigned(thread) % TEAM;
  // Spare threads mirror the last row, and spare teams the last member. Neither writes anything.
  const bool live = rank < N;
  const int row = live ? rank : N - 1;
  const Launch& launch;
  const long long place = (long long)anew(blockIdx.x) * TEAMS + unsigned(thread) / TEAM;
  const long long member = place < launch.members ? place : launch.members - 1;
  const bool writes = live && place == member;
  Workspace& space;

  INLINE Team(const Launch& launch, Workspace* spaces)
      : launch(launch), space(spaces[threadIdx.x / TEAM]) {}

  // This member's part of the operand with this index.
  template <class T>
  INLINE const T* part(const T* operand, int index, long long size) const {
    return operand + (launch.mapped[index] ? member * size : 0);
  }

  INLINE void sync() const {
    if (THREADS == WARP) __syncwarp(WHOLE_WARP);
    else __syncthreads();
  }

  // Whether the condition holds anywhere in the block.
  INLINE bool any(bool condition) const {
    return THREADS == WARP ? __any_sync(WHOLE_WARP, condition) : __syncthreads_or(condition);
  }

  // The buffer of the next exchange. It may be read until the barrier of the one after.
  INLINE Real* buffer() { return space.vectors[turn_ ^= 1]; }

  // The vector with each row's value.
  INLINE const Real* share(Real value) {
    Real* all = buffer();
    if (live) all[row] = value;
    sync();
    return all;
  }

  INLINE Real from_row(Real value, int source) {
    return TEAM <= WARP ? __shfl_sync(WHOLE_WARP, value, source, TEAM) : share(value)[source];
  }

  INLINE Real reduce(Real value, Sum) {
    return across_warps(butterfly(live ? value : 0, Sum{}), Sum{});
  }
  INLINE Real reduce(Real value, Max) { return across_warps(butterfly(value, Max{}), Max{}); }
  INLINE Real sum(Real value) { return reduce(value, Sum{}); }
  INLINE Real max(Real value) { return reduce(value, Max{}); }

  INLINE unsigned largest_key(unsigned key) {
#if __CUDA_ARCH__ >= 800
    if (TEAM >= WARP) return across_warps(__reduce_max_sync(WHOLE_WARP, key), Max{});
#endif
    return across_warps(butterfly(key, Max{}), Max{});
  }

  // Copy an N × N matrix to shared memory if it fits there, and return where it now is.
  INLINE const Real* stage(const Real* __restrict__ matrix) {
    if (!STAGED) return matrix;
    IN_EIGHTS for (int i = 0; i < N; i++)
      if (live) space.matrix[i * Workspace::STRIDE + row] = matrix[i * N + row];
    sync();
    return space.matrix;
  }

 private:
  int turn_ = 0;

  template <class T, class Operation>
  INLINE T butterfly(T value, Operation combine) const {
    UNROLLED for (int distance = (TEAM < WARP ? TEAM : WARP) / 2; distance > 0; distance /= 2)
      value = combine(value, __shfl_xor_sync(WHOLE_WARP, value, distance));
    return value;
  }

  template <class T, class Operation>
  INLINE T across_warps(T value, Operation combine) {
    if (TEAM <= WARP) return value;
    T* all = reinterpret_cast<T*>(buffer());
    if (rank % WARP == 0) all[rank / WARP] = value;
    sync();
    value = all[0];
    UNROLLED for (int warp = 1; warp < TEAM / WARP; warp++) value = combine(value, all[warp]);
    return value;
  }
};

// The bounds of the cone that holds a row.
struct Place {
  int index, head, size, free;
};
