"""A market with one planted mistake at a time. The text must lead to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tools import QB, close, lowered

import sppa_jax as sj

pytestmark = pytest.mark.filterwarnings("ignore::sppa_jax.SolveWarning")

FREE = sj.Box(-np.inf, np.inf)
SOUND = {"sign": 1.0, "books": 1.0, "repeat": 0.0, "cost": np.array([1.0, 2]), "most": np.inf}


def market(x, sign, books, repeat, cost):
    """Two plants meet a demand of 10. Their profit is split evenly between two owners."""
    output, price, share = x["output"], x["price"], x["share"]
    balance = share.sum() - jnp.sum((price - cost) * output)
    split = jnp.where(repeat, 2 * balance, share[0] - share[1])
    return {
        "output": cost + output - price,
        "price": sign * (output.sum() - 10),
        "share": jnp.stack([balance, books * split]),
    }


def solve(options=(), **mistake):
    *args, most = (SOUND | mistake).values()
    sets = {"output": sj.Box(0.0, np.full(2, most)), "price": sj.Box(0.0, np.inf), "share": FREE}
    start = {"output": np.ones(2), "price": 1.0, "share": np.zeros(2)}
    return sj.solve(market, sets, start, args=tuple(args), **dict(options))


def test_a_sound_model_raises_no_suspicion():
    found = solve()
    close(found.x["price"], 6.5, 1e-12)
    assert found.explain().startswith("SOLVED") and "\n" not in found.explain()


@pytest.mark.parametrize(
    ("mistake", "leads"),
    [
        ({"sign": -1.0}, ["Check the signs of F['price']"]),
        ({"books": 0.0}, ["No unknown changes F['share'][1]", "missing"]),
        ({"books": np.nan}, ["NaN or infinite in F['share'][1],"]),
        ({"repeat": 1.0}, ["F['share'][0], F['share'][1] are linearly dependent", "redundant"]),
        ({"most": 3.0}, ["F['price'] = -", "x['output'][0] ≤ 3 (upper bound)"]),
    ],
)
def test_the_text_leads_to_the_mistake(mistake, leads):
    text = solve(**mistake).explain()
    assert all(lead in text for lead in leads), text


def test_a_bound_that_holds_the_solution_is_named():
    found = solve(most=5.2)
    assert found.success and "x['output'][0] ≤ 5.2 (upper bound)" in found.explain()


def test_a_batch_names_its_failures_and_their_rows():
    def F(x, q):
        return {"a": x["a"] - 1, "b": jnp.tanh(x["b"]) + q}

    q = np.array([0.5, 2, 0.1, np.nan, 3])
    text = sj.solve_batch(F, {"a": FREE, "b": FREE}, args=(q,)).explain()
    assert "2 SOLVED" in text and "members 1, 4" in text and "NONFINITE: members 3" in text
    assert "Member 1" in text and "holding:\n  F['b'] = 1" in text


def test_a_certificate_is_read_out():
    found = sj.solve(
        sj.Affine([[1, 0, 0], [0, 1, -1], [0, -1, 1]], [-1, -1, -1]), sj.Cone(nonneg=3)
    )
    assert "cannot all hold: F[1], F[2]." in found.explain()


def test_a_traced_result_cannot_be_explained():
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda: solve().explain())()


def test_the_log_has_a_line_for_each_step_under_jit(capsys):
    found = jax.jit(lambda: solve({"verbose": True, "max_steps": 9}, most=3.0))()
    steps, lines = int(found.steps), capsys.readouterr().out.splitlines()
    assert [int(line.split()[1]) for line in lines] == list(range(steps + 1))
    assert "F['price'] = -8" in lines[0]


def test_only_the_log_calls_the_host():
    def text(verbose):
        return lowered(
            lambda q: sj.solve(sj.Affine(np.eye(3), q), sj.Cone([3]), verbose=verbose), QB
        )

    assert "callback" in text(True) and "callback" not in text(False)
