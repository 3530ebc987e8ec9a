// The kernels for batches of small linear systems. ../calls.py describes their operands.
#include "operands.h"
#include "system.h"

namespace sppa {
namespace {

enum class Method : int64_t { kPivoted, kDefinite, kEquilibrated, kEquilibratedTransposed };

struct SystemArguments {
  Operand J, parts, rhs;
  ffi::AnyBuffer solution, pivot;
  Blocks blocks;
  Method method;
};

template <class V>
class SolveSystem {
 public:
  explicit SolveSystem(const SystemArguments& given)
      : given_(given), n_(given.blocks.n), system_(given.blocks), frames_(2 * n_), sizes_(n_),
        solution_(given.rhs.size), column_(n_) {
    system_.frame_of_A = frames_, system_.frame_of_B = frames_ + n_;
  }

  void operator()(Group<V> group) {
    system_.J.load(group, given_.J.data<V>(), given_.J.stride());
    Parts<V> parts{given_.parts, group};
    parts.block_diagonal(frames_, n_, system_.A);
    parts.block_diagonal(frames_ + n_, n_, system_.B);
    parts.vector(system_.unit, n_);
    parts.vector(sizes_, n_);
    const Mask<V> careful = parts.scalar() != 0, all = V{} == 0;

    V pivot{};
    if (given_.method == Method::kDefinite) {
      system_.factorise_definite();
      // A lane with nothing to solve, as one that has finished, asks for no second factorisation.
      const Mask<V> broken = solve(group, all), redo = (broken | careful) & is_given(group);
      if (any(redo)) system_.factorise(all), solve(group, redo);
    } else {
      if (given_.method == Method::kPivoted) system_.factorise(careful);
      else pivot = system_.factorise_equilibrated(sizes_);
      solve(group, all);
    }
    const int64_t size = given_.rhs.size;
    group.store(given_.solution.typed_data<Number<V>>(), size, &solution_[0], int(size));
    for (int64_t column = 0; column < size / n_; column++)
      group.store(given_.pivot.typed_data<Number<V>>() + column, size / n_, &pivot, 1);
  }

 private:
  const SystemArguments& given_;
  const int n_;
  System<V> system_;
  Array<V> frames_, sizes_, solution_, column_;

  // Solve for every column in these lanes. Returns the lanes where a result is not finite.
  Mask<V> solve(Group<V> group, Mask<V> lanes) {
    Mask<V> broken{};
    for (int64_t start = 0; start < given_.rhs.size; start += n_) {
      given_.rhs.load<V>(group, column_, start, n_);
      system_.solve(column_, given_.method == Method::kEquilibratedTransposed);
      for (int i = 0; i < n_; i++) {
        solution_[start + i] = lanes ? column_[i] : solution_[start + i];
        broken |= !(abs(column_[i]) < kInf<V>);
      }
    }
    return broken;
  }

  Mask<V> is_given(Group<V> group) const {
    Mask<V> given{};
    for (int64_t i = 0; i < given_.rhs.size; i++) given |= given_.rhs.scalar(group, i) != 0;
    return given;
  }
};

ffi::Error solve_system(ffi::ThreadPool threads, ffi::AnyBuffer J, ffi::AnyBuffer parts,
                        ffi::AnyBuffer rhs, ffi::Result<ffi::AnyBuffer> solution,
                        ffi::Result<ffi::AnyBuffer> pivot, ffi::Span<const int32_t> sizes,
                        int64_t method) {
  const Blocks blocks(sizes);
  const int64_t n = blocks.n, size = parts.dimensions().back();
  const int64_t count = broadcast(members(J, 2), members(parts, 1));
  const int64_t entries = entries_of(*solution, count);
  const SystemArguments arguments{{J, n * n}, {parts, size}, {rhs, entries},
                                  *solution, *pivot, blocks, Method(method)};
  const double work = n * (n * (n / 3.0 + 10) + entries);
  return Batch{threads, J.element_type(), count, int(n), work}.run<SolveSystem>(arguments);
}

struct FactorArguments {
  Operand given, rhs;  // the matrix or its factors, with the exchanges of LU as one more row
  ffi::AnyBuffer result;
  int n;
  bool definite;
};

template <class V>
struct Factorise {
  const FactorArguments& arguments;
  Factors<V> factors;

  explicit Factorise(const FactorArguments& arguments)
      : arguments(arguments), factors(arguments.n) {}

  void operator()(Group<V> group) {
    const auto& [matrix, unused, result, n, definite] = arguments;
    factors.a.load(group, matrix.template data<V>(), matrix.stride());
    if (definite) factors.cholesky();
    else factors.lu();
    const Triangles<V> triangles = factors.triangles();
    for (int64_t i = 0, rows = n + !definite; i < rows; i++)
      group.store(result.template typed_data<Number<V>>() + i * n, rows * n,
                  i < n ? triangles.row(int(i)) : triangles.swaps, n);
  }
};

ffi::Error factorise(ffi::ThreadPool threads, ffi::AnyBuffer matrix,
                     ffi::Result<ffi::AnyBuffer> factors, bool definite) {
  const int64_t n = matrix.dimensions().back();
  const FactorArguments arguments{{matrix, n * n}, {matrix, 0}, *factors, int(n), definite};
  const int64_t count = members(matrix, 2);
  const double work = n * n * n / 3.0;
  return Batch{threads, matrix.element_type(), count, int(n), work}.run<Factorise>(arguments);
}

// Moving factors into lanes would cost more than a solve, so it reads them where they are.
template <class V>
struct Substitute {
  const FactorArguments& arguments;

  explicit Substitute(const FactorArguments& arguments) : arguments(arguments) {}

  void operator()(Group<V> group) {
    if constexpr (kLanes<V> == 1) {
      const auto& [factors, rhs, result, n, definite] = arguments;
      const V* entries = factors.template data<V>() + group.first * factors.stride();
      const Triangles<V> triangles{entries, n, size_t(n), definite ? nullptr : entries + n * n};
      V* solution = result.template typed_data<V>() + group.first * rhs.size;
      rhs.load(group, solution, 0, int(rhs.size));
      for (int64_t start = 0; start < rhs.size; start += n) triangles.solve(solution + start);
    }
  }
};

ffi::Error substitute(ffi::ThreadPool threads, ffi::AnyBuffer factors, ffi::AnyBuffer rhs,
                      ffi::Result<ffi::AnyBuffer> solution, bool definite) {
  const int64_t n = rhs.dimensions().back(), size = (n + !definite) * n;
  const int64_t count = members(factors, 2), entries = entries_of(*solution, count);
  const FactorArguments arguments{{factors, size}, {rhs, entries}, *solution, int(n), definite};
  return Batch{threads, rhs.element_type(), count, 0, 1.0 * entries * n}.run<Substitute>(arguments);
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    sppa_jax_system, solve_system,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>()
        .Arg<ffi::AnyBuffer>().Arg<ffi::AnyBuffer>().Arg<ffi::AnyBuffer>()
        .Ret<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>()
        .Attr<ffi::Span<const int32_t>>("sizes").Attr<int64_t>("method"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    sppa_jax_factorise, factorise,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>()
        .Attr<bool>("definite"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    sppa_jax_substitute, substitute,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<ffi::AnyBuffer>().Arg<ffi::AnyBuffer>()
        .Ret<ffi::AnyBuffer>().Attr<bool>("definite"));

}  // namespace sppa

// The best of ../build.py's instruction sets that this processor has, counted from 0.
extern "C" int sppa_jax_instruction_set() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                 __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw")
             ? 2
             : 1;
#else
  return 0;
#endif
}
