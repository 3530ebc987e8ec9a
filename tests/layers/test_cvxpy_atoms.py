"""Layers that together use every atom that a layer accepts, against Clarabel."""

import inspect

import jax
import numpy as np
import pytest
from tools import close

import sppa_jax as sj

pytestmark = pytest.mark.slow

cp = pytest.importorskip("cvxpy")

ATOMS = {name: atom for name, atom in vars(cp.atoms).items() if callable(atom) and name[0] != "_"}


class Recorder:
    """CVXPY, noting which of its names are used."""

    def __init__(self):
        self.used = set()

    def __getattr__(self, name):
        self.used.add(name)
        return getattr(cp, name)


M = np.array([[1.0, -0.4, 0.3], [0.2, 0.9, -0.5]])
S = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1.5]])


def square(c, x):
    return c.reshape(c.hstack([x, x[0] - x[2]]), (2, 2), order="F")


def perspective(c, x, p, w):
    s = cp.Variable(nonneg=True)
    return w * c.perspective(c.sum_squares(x), s) + s, [s <= 0.4 + p[0] / 10]


def bounded(c, x, p, w):
    y = cp.Variable(3, bounds=[-w, p / 2])
    return c.sum_squares(x - y), [cp.NonNeg(0.5 - x[1])]


def support(c, x, p, w):
    y = cp.Variable(3)
    return w * cp.suppfunc(y, [c.norm(y - 0.1) <= 0.5])(x), [cp.Zero(x[0] - p[1] / 2)]


# Each gives a cost and constraints, from CVXPY, a variable x, and parameters p and w ≥ 0. The
# objective also holds ‖x − p‖², so that the solution is unique.
def pencil(x):
    return cp.diag(x) + np.array([[1, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 1]])


MODELS = {
    "products": lambda c, x, p, w: (
        c.vdot(p, x) / 4 + c.scalar_product(x, S[0]) / 5 + c.sum(c.outer(x, p)) / 20,
        [c.matmul(M, x) <= w / 2, c.sum(c.multiply(p, x)) >= 0.3, -x[1] <= 5],
    ),
    "stacks": lambda c, x, p, w: (
        c.sum_squares(c.bmat([[x[0], w], [x[1], x[2]]]) - c.block([[x[2], p[0]], [x[0], 1]])),
        [c.sum(c.vstack([x, p]) + c.stack([p, x])) <= 9, c.concatenate([x, p])[:2] <= [0.3, 2]],
    ),
    "shapes": lambda c, x, p, w: (
        c.sum_squares(c.vec(c.transpose(square(c, x)), order="C") - c.deep_flatten([p, w])),
        [c.squeeze(c.reshape(x, (1, 3), order="C")) <= c.promote(w, (3,)) + np.array([0, 1, 2])],
    ),
    "axes": lambda c, x, p, w: (
        c.sum_squares(c.moveaxis(c.broadcast_to(x, (2, 2, 3)), 0, 2) - w) / 8,
        [c.swapaxes(c.permute_dims(square(c, x), (1, 0)), 0, 1)[1, 0] >= 1.5 * w + 0.5],
    ),
    "triangles": lambda c, x, p, w: (
        c.sum_squares(c.upper_tri(square(c, x)) - w) + c.sum(c.vec_to_upper_tri(x) @ M[:, 0]),
        [c.trace(c.diag(x) @ S) >= 4 * w, c.trace(square(c, x)) <= 5],
    ),
    "tensors": lambda c, x, p, w: (
        c.sum_squares(c.partial_trace(c.kron(M[:, :2], square(c, x)), (2, 2), 0) - w) / 4
        + c.sum(c.partial_transpose(c.kron(square(c, x), M[:, 1:]), (2, 2), 1)[0]),
        [c.einsum("ij,j->i", M, x) <= w / 4],
    ),
    "filters": lambda c, x, p, w: (
        c.sum_squares(c.convolve(M[0], x) - w) + c.sum_squares(c.conv(M[1], x)) / 3,
        [c.cumsum(x)[1] >= 1 + w, c.diff(x)[1] <= 2, c.mean(x) <= 4],
    ),
    "wraps": lambda c, x, p, w: (
        c.quad_form(x, c.psd_wrap(S)) + c.sum(c.symmetric_wrap(c.diag(x))),
        [
            c.hermitian_wrap(c.diag(x))[0, 0] >= w,
            c.skew_symmetric_wrap(square(c, x) - square(c, x).T)[0, 1] <= 4,
        ],
    ),
    "complex": lambda c, x, p, w: (
        c.abs((1 + 2j) * x[0] - 3j) + c.real(c.conj((1 + 1j) * x[1])) + c.imag(0.5j * x[2]),
        [x[0] + 1j * x[1] == w + 0.5j, x[2] >= 1.5],
    ),
    "kinks": lambda c, x, p, w: (
        w * c.abs(x[0]) + c.pos(x[1] - 0.2) / 3 + c.neg(x[2] - 3) + c.scalene(x[0] - 2, 1, 0.3),
        [x[1] <= 4],
    ),
    "extremes": lambda c, x, p, w: (
        w * c.max(x) - c.min(x) / 4 + c.maximum(x[0], 2 * x[1], 0.1) / 2,
        [c.minimum(x[0], x[2] + 1) >= 0.9 + w / 4],
    ),
    "ranges": lambda c, x, p, w: (
        w * c.ptp(x) / 4 + c.sum(c.cummax(x)) / 5,
        [c.sum(x) >= 3 + w],
    ),
    "sorted": lambda c, x, p, w: (
        w * c.sum_largest(x, 2) / 3 - c.sum_smallest(x, 2) / 7 + c.cvar(x, 0.5) / 4,
        [c.dotsort(x, np.array([0.2, 1, 0.5])) <= 1.1 * w],
    ),
    "polyhedral norms": lambda c, x, p, w: (
        w * c.norm1(x) / 2 + c.tv(x) / 8,
        [c.norm_inf(x) <= 0.9],
    ),
    "euclidean norms": lambda c, x, p, w: (
        w * c.norm2(x - 2) + c.mixed_norm(square(c, x), 2, 1) / 4,
        [c.norm(x) <= 1 + w / 3],
    ),
    "p-norm": lambda c, x, p, w: (w * c.pnorm(x, 3), [c.sum(x) >= 3]),
    "concave norm": lambda c, x, p, w: (-w * c.pnorm(x, 0.5) / 4, [x[0] <= 0.8]),
    "moments": lambda c, x, p, w: (
        w * c.var(x) + c.std(x) / 4 - c.log_normcdf(x[0] - 1),
        [x[2] - x[1] >= 1.2],
    ),
    "squares": lambda c, x, p, w: (
        w * c.sum(c.square(x)) + c.sum_squares(p) + w**2,
        [c.square(x[0] - 2) <= w],
    ),
    "powers": lambda c, x, p, w: (
        w * c.power(x[0], 1.5) + c.power(x[1], 4) + c.power(x[2], -2),
        [c.power(x[1], 0.25) >= 0.95],
    ),
    "roots": lambda c, x, p, w: (w * c.inv_pos(x[0]) - c.sum(c.sqrt(x)), [c.sum(x) <= 3]),
    "geometric mean": lambda c, x, p, w: (-w * c.geo_mean(x, [1, 2, 1]), [p @ x <= 3]),
    "other means": lambda c, x, p, w: (
        w * c.inv_prod(x[:2]) - c.harmonic_mean(x),
        [x[0] + x[2] <= 2],
    ),
    "huber": lambda c, x, p, w: (
        c.sum(c.huber(2 * x - 1, w)) / 4 + c.huber(x[0] + 2, 0.5, t=x[2]) / 4,
        [c.huber(x[1] - 3, 1.0) <= 3],
    ),
    "quotients": lambda c, x, p, w: (
        w * c.quad_over_lin(x[:2], x[2]) + c.matrix_frac(x, S) / 3,
        [c.quad_form(x, S) <= 1 + w],
    ),
    "cones": lambda c, x, p, w: (
        -c.sum(x),
        [cp.RSOC(x[0], w / 2, x[1:]), cp.SOC(2 + w / 4, x), cp.NonNeg(x[1] + 1)],
    ),
    "perspective": perspective,
    "bounds": bounded,
    "support function": support,
    "indicator": lambda c, x, p, w: (
        cp.transforms.indicator([x[0] <= w], err_tol=1e-6),
        [c.norm(x - 2, 1) <= 2 + w / 4],
    ),
    "exponentials": lambda c, x, p, w: (
        w * c.exp(x[0]) / 4
        + c.logistic(x[1])
        + c.xexp(c.pos(x[2])) / 20
        + c.loggamma(x[2] + 3) / 9,
        [c.log_sum_exp(x) <= 1 + w],
    ),
    "logarithms": lambda c, x, p, w: (
        -w * c.sum(c.entr(x)) + c.kl_div(x[0], x[1]) + c.rel_entr(x[2], 2),
        [c.log(x[0]) + c.log1p(x[1]) >= w],
    ),
    "power cones": lambda c, x, p, w: (
        w * c.Pnorm(x, 3) + c.Power(x[0], 1.7) / 4 - c.GeoMean(x, [1, 2, 1]),
        [cp.PowCone3D(x[0], x[1], 0.7 + w / 2, 0.3)],
    ),
    "eigenvalues": lambda c, x, p, w: (
        w * c.lambda_max(pencil(x)) / 3
        + c.lambda_sum_largest(pencil(x), 2) / 5
        - c.lambda_sum_smallest(pencil(x), 2) / 7,
        [c.lambda_min(pencil(x)) >= 1 + w],
    ),
    "singular values": lambda c, x, p, w: (
        w * c.normNuc(M @ pencil(x)) / 4,
        [c.sigma_max(M @ pencil(x)) <= 1.5 + w],
    ),
    "inverses": lambda c, x, p, w: (
        w * c.tr_inv(pencil(x)) + c.MatrixFrac(x, pencil(x)) / 4 - c.log_det(pencil(x)),
        [pencil(x) << (2 + w / 2) * np.eye(3)],
    ),
    "matrix entropy": lambda c, x, p, w: (-w * c.von_neumann_entr(pencil(x)), [c.sum(x) >= 2]),
}

# These give programs too large for a test of every slope.
QUANTUM = {"quantum_cond_entr", "quantum_rel_entr"}
# Built from x, a symmetric X and a positive Y.
NOT_DCP = {
    **dict.fromkeys(
        ["Prod", "ceil", "cumprod", "floor", "length", "one_minus_pos", "prod", "sign"],
        lambda atom, x, X, Y: atom(x),
    ),
    **dict.fromkeys(["eye_minus_inv", "pf_eigenvalue"], lambda atom, x, X, Y: atom(Y)),
    "condition_number": lambda atom, x, X, Y: atom(X),
    "diff_pos": lambda atom, x, X, Y: atom(Y, Y.T),
    "dist_ratio": lambda atom, x, X, Y: atom(x, np.ones(4), np.zeros(4)),
    "gen_lambda_max": lambda atom, x, X, Y: atom(X, Y),
    "gmatmul": lambda atom, x, X, Y: atom(np.ones((4, 4)), Y),
    "resolvent": lambda atom, x, X, Y: atom(Y, 2.0),
}

# CVXPY still has `conv`, and warns of it.
deprecated = pytest.mark.filterwarnings("ignore::cvxpy.CvxpyDeprecationWarning")


def build(name, c=cp):
    x, p, w = cp.Variable(3), cp.Parameter(3, value=np.ones(3)), cp.Parameter(nonneg=True, value=2)
    cost, constraints = MODELS[name](c, x, p, w)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - p) + cost), constraints), [p, w], x


def flat(results):
    return np.concatenate([np.ravel(part) for part in jax.tree.leaves(results)])


@deprecated
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # beside our tight tolerances
@pytest.mark.parametrize("name", MODELS)
def test_value_duals_and_slope_are_clarabels(name):
    problem, parameters, x = build(name)
    layer = sj.cvxpy.Layer(problem, parameters, [x])
    values = np.array([1.3, 0.6, 1.9]), np.array(0.7)
    direction = np.array([0.5, -0.8, 0.3]), np.array(0.6)

    def ours(*values):
        found = layer.solve(*values)
        return (found.objective, found.x, found.duals), found.success

    def clarabel(step):
        for parameter, value, move in zip(parameters, values, direction, strict=True):
            parameter.value = value + step * move
        tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-13)
        # Without DPP it reads every value afresh.
        problem.solve("CLARABEL", ignore_dpp=True, canon_backend="SCIPY", **tight)
        duals = [constraint.dual_value for constraint in problem.constraints]
        return flat((problem.solution.opt_val, x.value, duals))

    found, slope, success = jax.jvp(ours, values, direction, has_aux=True)
    expected, step = clarabel(0), 1e-2
    differences = (
        8 * (clarabel(step) - clarabel(-step)) - clarabel(2 * step) + clarabel(-2 * step)
    ) / (12 * step)
    assert success and flat(found).shape == expected.shape
    close(found[0], expected[0], 1e-8)
    close(flat(found), expected, 1e-5)
    close(flat(slope), differences, 1e-3)
    assert np.abs(slope[1][0]).max() > 1e-2


@deprecated
def test_the_models_use_every_atom_that_is_accepted():
    recorder = Recorder()
    kinds = {kind for name in MODELS for kind in build(name, recorder)[0].atoms()}
    inside = {name for name, atom in ATOMS.items() if inspect.isclass(atom) and atom in kinds}
    assert ATOMS.keys() - recorder.used - inside == QUANTUM | NOT_DCP.keys()


@pytest.mark.parametrize("name", NOT_DCP)
def test_the_others_are_refused_by_their_cause(name):
    x, X, Y = cp.Variable(4), cp.Variable((4, 4), symmetric=True), cp.Variable((4, 4), pos=True)
    term = cp.sum(NOT_DCP[name](ATOMS[name], x, X, Y))
    problem = cp.Problem((cp.Maximize if term.is_concave() else cp.Minimize)(term))
    with pytest.raises(ValueError, match="not DCP"):
        sj.cvxpy.Layer(problem, [], problem.variables())
