// The kernel for a whole affine solve. ../calls.py describes its operands.
#include "attempt.h"
#include "judge.h"
#include "operands.h"

namespace sppa {
namespace {

struct Arguments {
  Operand M, q, x0, tol;
  ffi::AnyBuffer x, y, figures;
  Blocks blocks;
  Settings settings;
  int max_steps;
  bool psd, assess;
};

template <class V>
class Solve {
 public:
  explicit Solve(const Arguments& given)
      : given_(given), problem_(given.blocks, given.settings, given.psd), attempt_(problem_),
        judge_(problem_) {}

  void operator()(Group<V> group) {
    const int n = problem_.n;
    if (!loaded_ || given_.M.stride())
      problem_.system.J.load(group, given_.M.data<V>(), given_.M.stride());
    loaded_ = true;
    given_.q.load<V>(group, problem_.q, 0, n);
    given_.x0.load<V>(group, problem_.x, 0, n);
    problem_.equilibrate();

    V figures[kFigures] = {};
    const bool judged = given_.tol.buffer.element_count() == 0;
    const V tol = judged ? V{} : given_.tol.scalar(group);
    Mask<V> solved = attempt_.run(V{} == 0, judged ? nullptr : &tol, given_.max_steps);
    Sensitivity<V> found;
    if (judged) {
      Sensitivity<V>* wanted = given_.assess ? &found : nullptr;
      solved = judge_.finish(solved, attempt_.steps, given_.max_steps, wanted);
      solved &= !judge_.is_far_out();
    } else {
      solved &= judge_.resolves(tol);
    }
    if (given_.assess) judge_.assess(solved, judged, judged ? &found : nullptr, figures);
    figures[kSolved] = solved & problem_.keeps_promise() ? V{} + 1 : V{};
    figures[kSteps] = attempt_.steps;
    figures[kResidual] = problem_.residual();

    using T = Number<V>;
    group.store(given_.x.typed_data<T>(), n, &problem_.x[0], n);
    group.store(given_.y.typed_data<T>(), n, &problem_.y[0], n);
    group.store(given_.figures.typed_data<T>(), kFigures, figures, kFigures);
  }

 private:
  const Arguments& given_;
  Problem<V> problem_;
  Attempt<V> attempt_;
  Judge<V> judge_;
  bool loaded_ = false;
};

ffi::Error solve(ffi::ThreadPool threads, ffi::AnyBuffer M, ffi::AnyBuffer q, ffi::AnyBuffer x0,
                 ffi::AnyBuffer tol, ffi::Result<ffi::AnyBuffer> x, ffi::Result<ffi::AnyBuffer> y,
                 ffi::Result<ffi::AnyBuffer> figures, ffi::Span<const int32_t> sizes,
                 Settings settings, int64_t max_steps, bool psd, bool assess) {
  const Blocks blocks(sizes);
  const int64_t n = blocks.n, count = figures->element_count() / kFigures;
  const Arguments arguments{{M, n * n}, {q, n}, {x0, n}, {tol, 1}, *x, *y, *figures,
                            blocks, settings, as_int(max_steps), psd, assess};
  const double work = n * (n * (n + 40.0) + 400);
  return Batch{threads, q.element_type(), count, int(n), work}.run<Solve>(arguments);
}

}  // namespace

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    sppa_jax_affine, solve,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>()
        .Arg<ffi::AnyBuffer>().Arg<ffi::AnyBuffer>().Arg<ffi::AnyBuffer>().Arg<ffi::AnyBuffer>()
        .Ret<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>().Ret<ffi::AnyBuffer>()
        .Attr<ffi::Span<const int32_t>>("sizes").Attr<Settings>("settings")
        .Attr<int64_t>("max_steps").Attr<bool>("psd").Attr<bool>("assess"));

}  // namespace sppa
