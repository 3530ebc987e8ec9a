"""Random problems, written in random styles, come back to the last bit or are refused for a reason.

An entry that is added or lost is noticed.
"""

import random
import re

import numpy as np
import pytest
from test_io_samples import assert_holds, line, load, siconos_matrix, text

pytestmark = pytest.mark.newest

ROUNDS = 60
REAL = re.compile(r"(?<![\d.])-?\d+(?:\.\d+(?:e[-+]\d+)?|e[-+]\d+)(?![\d.])")


def numbers(rng, *shape):
    """Zeros, whole numbers, three decimals (which look like thousands), and any double."""
    draws = [
        lambda: 0,
        lambda: rng.randint(-3000, 3000),
        lambda: rng.randint(-99_999, 99_999) / 1000,
        lambda: rng.gauss() * 10.0 ** rng.choice([-200, -5, 0, 5, 200]),
    ]
    return np.array([rng.choice(draws)() for _ in range(np.prod(shape))], float).reshape(shape)


def styled(content, rng):
    """The same numbers in other spellings, with other separators, line ends and encoding."""
    separator, mark = rng.choice([" .", " ,", "\t.", "\t,", ";.", ";,", ",."])
    spell = rng.choice([repr, "{:.17e}".format, lambda x: f"{x:.17E}".replace("E", "D")])
    content = REAL.sub(lambda real: spell(float(real[0])).replace(".", mark), content)
    content = re.sub(r"(?<=\d)[ \t](?=-?\d)", separator, content)
    content = rng.choice(["", "# 3 by 3\n", "Run 7 of the café, 2024-05-01\n\n"]) + content
    content = content.replace("\n", rng.choice(["\n", "\r\n", "\r", " \n\n"]))
    return content.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]))


def siconos(rng):
    dim, contacts = rng.randint(2, 3), rng.randint(2, 3)
    n, storage = dim * contacts, rng.choice(["dense", "block", "triplets", "columns", "rows"])
    M, H, q, f = numbers(rng, n, n), numbers(rng, n, n), numbers(rng, n), numbers(rng, n)
    M[0, 1] = M[1, 0] = H[0, 0] = 1  # a triangle would be mirrored
    mu = np.abs(numbers(rng, contacts))
    lower, upper = np.sort([f, numbers(rng, n)], axis=0).clip(-8e19, 8e19)  # beyond is no bound
    body, edges = [*siconos_matrix(M, storage), line(q)], line(np.arange(0, n + 1, dim))
    both = [*body[:-1], *siconos_matrix(H, storage), line(f), line(q)]
    lines, expected = rng.choice(
        [
            ([n, *body], {"M": M, "q": q, "nonneg": n}),
            (
                [n, *body, line(lower), line(upper)],
                {"M": M, "q": q, "lower": lower, "upper": upper},
            ),
            ([1, 0, 1, n - 1, f"0 1 {n}", "0 1", *body], {"M": M, "q": q, "free": 1}),
            ([n, contacts, *body, edges, line(mu)], {"M": M, "q": q, "soc": contacts * [dim]}),
            ([dim, contacts, *body, line(mu)], {"W": M, "q": q, "friction": mu}),
            ([dim, contacts, *both, line(mu)], {"M": M, "H": H, "f": f, "w": q, "friction": mu}),
        ]
    )
    return [text(*lines)], {}, expected


def cbf(rng):
    m, n = rng.randint(1, 4), rng.randint(1, 4)
    A, b, c = numbers(rng, m, n), numbers(rng, m), numbers(rng, n)
    lines = ["VER", 3, "OBJSENSE", "MIN", "VAR", f"{n} 1", f"F {n}", "CON", f"{m} 1", f"Q {m}"]
    for name, array in rng.sample([("OBJACOORD", c), ("ACOORD", A), ("BCOORD", b)], 3):
        entries = [f"{line(index)} {array[*index]}" for index in np.argwhere(array)]
        lines += [name, len(entries), *rng.sample(entries, len(entries))]
    return [text(*lines)], {}, {"A": -A, "b": b, "c": c, "soc": [m]}


def matrix_market(rng):
    n, sign = rng.randint(2, 5), rng.choice([0, 1, -1])
    M, q = numbers(rng, n, n), numbers(rng, n)
    M = np.tril(M, -(sign < 0)) + sign * np.tril(M, -1).T if sign else M

    def write(A, sign):
        stored = [(i, j) for j, i in np.ndindex(A.T.shape) if not sign or i >= j + (sign < 0)]
        if (layout := rng.choice(["array", "coordinate"])) == "array":
            lines = [line(A.shape), *(A[index] for index in stored)]
        else:
            entries = [f"{i + 1} {j + 1} {A[i, j]}" for i, j in stored if A[i, j]]
            lines = [line([*A.shape, len(entries)]), *entries]
        symmetry = ["general", "symmetric", "skew-symmetric"][sign]
        return text(f"%%MatrixMarket matrix {layout} real {symmetry}", *lines)

    return [write(M, sign), write(q[:, None], 0)], {"nonneg": n}, {"M": M, "q": q}


def table(rng):
    n = rng.randint(2, 5)
    M, q = numbers(rng, n, n), numbers(rng, n)

    def write(A):
        header = " ".join(f"x{j}" for j in range(A.shape[1]))
        labelled = ["i0 0" if A.shape[1] == 1 else f"i0 {line(range(A.shape[1]))}"]
        labelled += [f"{i} {line(row)}" for i, row in enumerate(A)]
        choices = [map(line, A), [header, *map(line, A)]] + [labelled] * (len(A) > 1)
        return text(*rng.choice(choices))

    return [write(M), write(rng.choice([q[None], q[:, None]]))], {"nonneg": n}, {"M": M, "q": q}


@pytest.mark.parametrize("draw", [siconos, cbf, matrix_market, table])
def test_round_trip(draw):
    refused = 0
    for seed in range(ROUNDS):
        contents, options, expected = draw(rng := random.Random(seed))
        assert_holds(load(*contents, **options), **expected)
        try:
            problem = load(*(styled(content, rng) for content in contents), **options)
        except ValueError as error:
            assert re.search("decimals or thousands|decimals with a point", str(error)), seed
            refused += 1
        else:
            assert_holds(problem, **expected)
    assert refused < ROUNDS / 4  # mostly lone columns with decimal commas, which look like two


@pytest.mark.parametrize("draw", [siconos, cbf, matrix_market, table])
def test_an_entry_more_or_less(draw):
    for seed in range(ROUNDS):
        [content, *rest], options, _ = draw(rng := random.Random(seed))
        reals = [
            real
            for real in REAL.finditer(content)
            if "norm" not in content[real.start() - 6 : real.start()]
        ]
        for real in rng.sample(reals, min(2, len(reals))):
            entry = rng.choice(["", f"{real[0]} 7.5", f"7.5\n{real[0]}"])
            with pytest.raises(ValueError, match="problem: "):
                load(content[: real.start()] + entry + content[real.end() :], *rest, **options)
