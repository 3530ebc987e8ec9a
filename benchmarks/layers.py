"""Value and gradient of CVXPY layers on a batch, beside cvxpylayers and moreau.

Run `python benchmarks/layers.py`, with `--cones` for the exponential and semidefinite ones.
The loss wᵀx is differentiated in every parameter, in float64.
Each peer is credited with its fastest set-up, however accurate that is. moreau runs inside
cvxpylayers, and alone on a standard form that it gets for free. Our gradients are checked along a
random direction against central differences, for the members that have no kink within the step.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from layer_models import CONE_MODELS, MODELS
from timing import heading, measure, row

import sppa_jax as sj

SLOW_BATCH = 32  # diffcp gains nothing from a larger batch
DIFFCP_OPTIONS = {"solve_method": "Clarabel", "mode": "dense"}, {"mode": "dense"}, {}


def differentiate(layer, w):
    return jax.value_and_grad(lambda values: jnp.sum(layer(*values)[0] * w))


def first(model, count):
    pairs = zip(model.parameters, model.values, strict=True)
    return [jnp.asarray(v if v.shape == p.shape else v[:count]) for p, v in pairs]


def cvxpylayers(model, w, count):
    from cvxpylayers.jax import CvxpyLayer

    layer = CvxpyLayer(
        model.problem, model.parameters, [model.variable], solver="DIFFCP", gp=model.gp
    )
    values = first(model, SLOW_BATCH)
    for options in DIFFCP_OPTIONS:
        run = differentiate(lambda *values, o=options: layer(*values, solver_args=o), w)
        yield measure(run, values, budget=0).seconds * count / min(count, SLOW_BATCH)


def moreau(model, w, count):
    import moreau
    from cvxpylayers.jax import CvxpyLayer

    layer = CvxpyLayer(
        model.problem, model.parameters, [model.variable], solver="MOREAU", gp=model.gp
    )
    yield measure(jax.jit(differentiate(layer, w)), first(model, count)).seconds

    forms = []
    for i in range(count):
        for parameter, value in zip(model.parameters, model.values, strict=True):
            parameter.value = value if value.shape == parameter.shape else value[i]
        forms.append(model.problem.get_problem_data("CLARABEL", model.gp)[0])
    (m, n), dims = forms[0]["A"].shape, forms[0]["dims"]
    Ps, As = ([sp.csr_array(form.get(key, (n, n))) for form in forms] for key in "PA")
    P, A, c, b = (
        np.stack(parts)
        for parts in (
            [P.data for P in Ps],
            [A.data for A in As],
            *([f[k] for f in forms] for k in "cb"),
        )
    )
    cones = moreau.Cones(
        num_zero_cones=dims.zero,
        num_nonneg_cones=dims.nonneg,
        so_cone_dims=dims.soc,
        num_exp_cones=dims.exp,
        psd_dims=dims.psd,
    )
    pattern = Ps[0].indptr, Ps[0].indices, As[0].indptr, As[0].indices
    for method in ("qdldl", "faer-1t"):
        inner = moreau.IPMSettings(direct_solve_method=method)
        options = {"device": "cpu", "batch_size": count, "enable_grad": True}
        settings = moreau.Settings(**options, ipm_settings=inner)
        solver = moreau.CompiledSolver(n, m, *pattern, cones, settings)

        def native(solver=solver):
            solver.setup(P, A)
            solver.solve(c, b)
            return solver.backward(np.ones((count, n)))

        yield measure(native).seconds


def gradient_errors(layer, model, w, rng):
    """The largest relative error of a member's slope, in float64 and in float32."""
    count = len(model.values[0])
    pairs = zip(model.parameters, model.values, strict=True)
    values = [np.broadcast_to(v, (count, *p.shape)).astype(np.float32) for p, v in pairs]
    moves = [rng.normal(size=v.shape) * np.abs(v).mean() for v in values]
    run = differentiate(layer, w)

    def losses(step):
        x = layer(*(v + step * move for v, move in zip(values, moves, strict=True)))[0]
        return np.reshape(x * w, (count, -1)).sum(axis=1)

    def slopes(dtype):
        gradients = run([v.astype(dtype) for v in values])[1]
        pairs = zip(gradients, moves, strict=True)
        return sum(np.reshape(g * move, (count, -1)).sum(axis=1) for g, move in pairs)

    near, far = ((losses(h) - losses(-h)) / (2 * h) for h in (1e-6, 1e-4))
    size = np.maximum(np.abs(near), np.median(np.abs(near)))
    smooth = np.abs(near - far) < 1e-4 * size
    errors = [(np.abs(slopes(dtype) - near) / size)[smooth].max() for dtype in (float, np.float32)]
    return *errors, smooth.sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=256, help="members of a batch")
    parser.add_argument("--cones", action="store_true")
    parser.add_argument("--models", type=int, nargs="+", help="their places in the list")
    args = parser.parse_args()
    models = CONE_MODELS if args.cones else MODELS
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")

    peers = "cvxpylayers' time over ours", "moreau's"
    heading("layer", "ms", *peers, "gradient error: float64, float32", "members checked")
    ratios = []
    for build in [models[i] for i in args.models] if args.models else models:
        rng = np.random.default_rng(0)
        model = build(rng, args.count)
        w = rng.normal(size=(1, *model.variable.shape))
        layer = sj.cvxpy.Layer(model.problem, model.parameters, [model.variable], gp=model.gp)
        assert layer.solve(*model.values).success.all()
        own = measure(jax.jit(differentiate(layer, w)), first(model, args.count)).seconds
        ratios.append([min(peer(model, w, args.count)) / own for peer in (cvxpylayers, moreau)])
        double, single, checked = gradient_errors(layer, model, w, rng)
        figures = f"{1e3 * own:.2f}", *(f"{ratio:.1f}" for ratio in ratios[-1])
        row(build.__name__, *figures, f"{double:.0e}, {single:.0e}", checked)
    row("geometric mean", "", *(f"{r:.1f}" for r in np.exp(np.log(ratios).mean(axis=0))), "", "")


if __name__ == "__main__":
    main()
