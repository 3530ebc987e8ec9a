// The kernels for cone programs: a whole solve, and the linear system of a derivative.
// ../calls.py describes their operands. They compute in float64, whatever the data are.
#include "attempt.h"
#include "judge.h"
#include "operands.h"
#include "path.h"

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(
    sppa::PathSettings, SETTING(polish), SETTING(floor), SETTING(cancellation),
    SETTING(to_boundary), SETTING(short_step), SETTING(patience), SETTING(warm_mu),
    SETTING(warm_power), SETTING(warm_reach), SETTING(regularisation), SETTING(gap), SETTING(dust));

namespace sppa {
namespace {

using Indices = ffi::Buffer<ffi::S32>;
using Sizes = ffi::Span<const int32_t>;
using Table = ffi::Span<const double>;

Pattern analyse(Sizes sizes, Table kinds, int64_t primal, Indices indices, Indices position) {
  return {{sizes, kinds}, int(primal), indices.typed_data(),
          int(*(indices.dimensions().end() - 2)), position.typed_data()};
}

// Factors side by side pay as long as those of a dense matrix with a sixth of their width would.
Batch batch(ffi::ThreadPool threads, const Pattern& pattern, int64_t count, double factorisations) {
  const double entries = pattern.factor.size() + pattern.n;
  return {threads, ffi::F64, count, 10 + int(std::sqrt(entries) / 6),
          factorisations * (pattern.work + 20 * entries + 300 * pattern.frames)};
}

template <class V>
void load(SaddleMatrix<V>& J, const Pattern& pattern, const Operand& values, Group<V> group) {
  std::fill_n(&J.values[0], pattern.stored, V{});
  for (size_t k = 0; k < pattern.target.size(); k++)
    if (pattern.target[k] >= 0) J.values[pattern.target[k]] += values.scalar(group, k);
}

struct ProgramArguments {
  Operand values, scales, q, x0, tol;
  ffi::AnyBuffer x, y, figures;
  Pattern pattern;
  Settings settings;
  PathSettings path;
  int max_steps;
  bool assess;
};

template <class V>
class SolveProgram {
 public:
  explicit SolveProgram(const ProgramArguments& given)
      : given_(given), p_(given.pattern, given.settings, false),
        path_(p_, given.path, given.pattern.primal), polish_(p_),
        judge_(p_, given.path.floor) {
    p_.system.regularisation = given.path.regularisation;
  }

  void operator()(Group<V> group) {
    const int n = p_.n;
    if (!loaded_ || given_.values.stride()) load(p_.system.J, given_.pattern, given_.values, group);
    loaded_ = true;
    given_.scales.load<V>(group, p_.scale, 0, int(p_.blocks.size()));
    given_.q.load<V>(group, p_.q, 0, n);
    given_.x0.load<V>(group, p_.x, 0, n);
    p_.take_scales();

    V figures[kFigures] = {};
    const bool judged = given_.tol.buffer.element_count() == 0;
    const V tol = judged ? V{} : given_.tol.scalar(group);
    Mask<V> solved = run(judged ? nullptr : &tol, figures[kSteps]);
    if (given_.x.element_type() == ffi::F32)
      for (int i = 0; i < n; i++)
        p_.x[i] = by_lane<V>([&](int l) { return float(lane(p_.x[i], l)); });
    p_.evaluate();
    figures[kResidual] = p_.residual();
    const Mask<V> resolved = judge_.resolves(tol);
    if (!judged) solved &= resolved & (figures[kResidual] < tol);
    if (given_.assess) judge_.assess(solved, judged, nullptr, figures);
    figures[kSolved] = solved & (figures[kSteps] <= given_.max_steps) ? V{} + 1 : V{};
    store(group, given_.x, n, &p_.x[0], n);
    store(group, given_.y, n, &p_.y[0], n);
    store(group, given_.figures, kFigures, figures, kFigures);
  }

 private:
  using T = Number<V>;
  static constexpr int kRounds = 4;

  const ProgramArguments& given_;
  Program<V> p_;
  Path<V> path_;
  Attempt<V, Program<V>> polish_;
  Judge<V, Program<V>> judge_;
  bool loaded_ = false;

  // Follow the path, polish and finish. Where that fails, follow it further.
  Mask<V> run(const V* tol, V& steps) {
    Mask<V> open = V{} == 0, solved{}, near = path_.start();
    V threshold = splat<V>(given_.path.polish);
    for (int round = 0; round < kRounds && any(open); round++) {
      open = near | path_.follow(open & !near, threshold, steps, given_.max_steps, round > 0);
      Mask<V> done = polish_.run(open, tol, given_.max_steps);
      steps += polish_.steps;
      if (!tol && any(done)) {
        done = judge_.finish(done, steps, given_.max_steps, nullptr);
        done &= meets_standard();
      }
      solved |= done, open &= !done, near = Mask<V>{};
      threshold = T(given_.path.polish) * path_.error;
    }
    return solved;
  }

  // Whether the backward error that the judge left, taken in every row, is within a program's
  // own standard. That is stricter than conic/_standard.py, which goes by the actual errors.
  Mask<V> meets_standard() const {
    V largest{}, violated{}, least = splat<V>(kInf<V>), worst{}, gap{}, parts[2] = {};
    auto constraints = [&](auto visit) {
      for (Block b : p_.blocks) if (b.head >= given_.pattern.primal) visit(b, norm1<V>(p_.q, b));
    };
    constraints([&](Block, V size) { largest = max(largest, size); });
    const V dust = T(given_.path.dust) * min(largest, V{} + 1);
    constraints([&](Block b, V size) {
      const V scale = p_.scale[b.index], own = p_.data[b.index];
      violated = own * scale > dust ? max(violated, own) : violated;
      least = size > dust ? min(least, size / scale) : least;
    });
    const V bound = min(violated > 0 ? violated : least, p_.largest_data);
    for (int i = 0; i < p_.n; i++) {
      const bool primal = i < given_.pattern.primal;
      const V terms = judge_.terms(i), side = primal ? p_.largest_data : bound;
      worst = max(worst, terms / max(side / p_.system.unit[i], abs(p_.q[i])));
      gap += abs(p_.x[i]) * terms, parts[primal] += p_.q[i] * p_.x[i];
    }
    const T floor = T(given_.path.floor);
    const V ratio = T(given_.path.gap) / (judge_.accepted + 4 * kEps<V>);
    const V objective = abs(parts[0]) + abs(parts[1]) + floor * floor * bound * p_.largest_data;
    // Rounding the result to float32 opens a gap too.
    const T rounded = T(given_.path.gap / given_.settings.epsilon);
    return (worst <= ratio) & (gap <= min(ratio, splat<V>(rounded)) * objective);
  }
};

ffi::Error solve_program(ffi::ThreadPool threads, ffi::AnyBuffer values, Indices indices,
                         Indices position, ffi::AnyBuffer scales, ffi::AnyBuffer q,
                         ffi::AnyBuffer x0, ffi::AnyBuffer tol, ffi::Result<ffi::AnyBuffer> x,
                         ffi::Result<ffi::AnyBuffer> y, ffi::Result<ffi::AnyBuffer> figures,
                         Sizes sizes, Table kinds, int64_t primal, Settings settings,
                         PathSettings path, int64_t max_steps, bool assess) {
  const int64_t n = q.dimensions().back(), count = figures->element_count() / kFigures;
  const ProgramArguments arguments{{values, values.dimensions().back()},
                                   {scales, int64_t(sizes.size())},
                                   {q, n}, {x0, n}, {tol, 1}, *x, *y, *figures,
                                   analyse(sizes, kinds, primal, indices, position),
                                   settings, path, as_int(max_steps), assess};
  return batch(threads, arguments.pattern, count, 10).run_typed<SolveProgram, double>(arguments);
}

struct SaddleArguments {
  Operand values, parts, rhs;
  ffi::AnyBuffer solution, growth;
  Pattern pattern;
  double regularisation;
  bool transposed;
};

template <class V>
class SolveSaddle {
 public:
  explicit SolveSaddle(const SaddleArguments& given)
      : given_(given), n_(given.pattern.n), system_(given.pattern), frame_(n_), column_(n_),
        frames_(given.pattern.frames) {
    system_.frame_of_B = frame_, system_.frames = frames_;
    system_.by_rows = !given.pattern.framed.empty();
    system_.regularisation = given.regularisation;
  }

  void operator()(Group<V> group) {
    load(system_.J, given_.pattern, given_.values, group);
    Parts<V> parts{given_.parts, group};
    parts.block_diagonal(frame_, n_, system_.A, given_.pattern.framed, system_.framed_A);
    parts.block_diagonal(frame_, n_, system_.B, given_.pattern.framed, system_.framed_B);
    parts.vector(system_.unit, n_), parts.vector(frames_, given_.pattern.frames);
    system_.factorise_quickly(false);
    for (int64_t start = 0, size = given_.rhs.size; start < size; start += n_) {
      given_.rhs.load<V>(group, column_, start, n_);
      const V before = norm();
      const Mask<V> converged = system_.solve(column_, given_.transposed);
      const V growth = converged ? ratio(norm(), before) : splat<V>(kInf<V>);
      store(group, given_.solution, size, &column_[0], n_, start);
      store(group, given_.growth, size / n_, &growth, 1, start / n_);
    }
  }

 private:
  const SaddleArguments& given_;
  const int n_;
  SaddleSystem<V> system_;
  Array<V> frame_, column_, frames_;

  V norm() const { return norm1<V>(column_, {0, 0, n_, false}); }
};

ffi::Error solve_saddle(ffi::ThreadPool threads, ffi::AnyBuffer values, Indices indices,
                        Indices position, ffi::AnyBuffer parts, ffi::AnyBuffer rhs,
                        ffi::Result<ffi::AnyBuffer> solution, ffi::Result<ffi::AnyBuffer> growth,
                        Sizes sizes, Table kinds, int64_t primal, double regularisation,
                        bool transposed) {
  const int64_t entries = values.dimensions().back(), size = parts.dimensions().back();
  const int64_t count = broadcast(members(values, 1), members(parts, 1));
  const SaddleArguments arguments{{values, entries}, {parts, size},
                                  {rhs, entries_of(*solution, count)}, *solution, *growth,
                                  analyse(sizes, kinds, primal, indices, position),
                                  regularisation, transposed};
  return batch(threads, arguments.pattern, count, 2).run_typed<SolveSaddle, double>(arguments);
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    sppa_jax_program, solve_program,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>()
        .Arg<ffi::AnyBuffer>().Arg<Indices>().Arg<Indices>()
        .Arg<ffi::AnyBuffer>().Arg<ffi::AnyBuffer>().Arg<ffi::AnyBuffer>().Arg<ffi::AnyBuffer>()
        .Ret<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>()
        .Attr<Sizes>("sizes").Attr<Table>("kinds").Attr<int64_t>("primal")
        .Attr<Settings>("settings").Attr<PathSettings>("path")
        .Attr<int64_t>("max_steps").Attr<bool>("assess"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    sppa_jax_saddle, solve_saddle,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>()
        .Arg<ffi::AnyBuffer>().Arg<Indices>().Arg<Indices>()
        .Arg<ffi::AnyBuffer>().Arg<ffi::AnyBuffer>()
        .Ret<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>()
        .Attr<Sizes>("sizes").Attr<Table>("kinds").Attr<int64_t>("primal")
        .Attr<double>("regularisation").Attr<bool>("transposed"));

}  // namespace sppa
