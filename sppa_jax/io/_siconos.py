"""Siconos text: six kinds of problem, each a bare stream of numbers that does not name its kind.

The sizes in a stream repeat each other, so reading it as the wrong kind soon fails. The kind is
the one whose structure is confirmed furthest into the file, even if it then fails: the start of
a global contact problem that is cut short can pass for a whole local one.
"""

import copy
import re
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ._errors import FileError, attempt
from ._matrices import Dense, mirrored, shape_of, with_infinity
from ._problems import Complementarity, Contact, GlobalContact, Problem
from ._siconos_matrix import read_matrix
from ._text import quote
from ._tokens import Tokens
from ._variables import BOUND_NAMES

_ROLLING = "; rolling friction and plasticity, with one more number a contact, are not supported"
_NUMBER_LIKE = re.compile(r"\W*\d+(\.\d*)?([eEdD][-+]?\d+)?\W*")
_BOUND_LIKE = re.compile(r"(?i)\b\d|∞|\b(inf|infinity|nan|n/?a|null|none)\b")
_FRACTION = re.compile(r"(?i)(?<![\d.])0?[.,]\d|\d[ed]-\d")
_LABEL = rf"({BOUND_NAMES}|l|(mu|μ)\W?_?r(oll\w*)?|rolling)(_?\d)?([\W_]+(fri|coe|res|bou|mu)\w*)*"
_LABELLED = re.compile(rf"(?i)\b{_LABEL}\W+\d(?!\d{{3}})")  # a year is no value
_PRINTED_ACCURACY = 1e-5  # sparse storage keeps six digits


def read(text: str, kind: str | None) -> Problem:
    """Read the given kind, or recognise it."""
    tokens = Tokens(text)
    if kind in _READERS:
        return _READERS[kind](tokens)
    if np.count_nonzero(tokens.lines == tokens.lines[0]) ** 2 == len(tokens.words):
        flags = "--q for q's file and --soc, --free or --nonneg for the cone"
        raise FileError(f"this looks like a table of M: pass {flags} (or --kind for Siconos text)")

    cursors = {kind: copy.copy(tokens) for kind in _READERS}
    outcomes = {kind: attempt(_READERS[kind], cursor) for kind, cursor in cursors.items()}
    whole = [kind for kind in _READERS if not isinstance(outcomes[kind], FileError)]
    # Among equals, a whole problem comes first, and then the failure that got furthest.
    best = max(cursors, key=lambda k: (cursors[k].confirmed, k in whole, cursors[k].position))
    if best in whole:
        return outcomes[best]
    message = f"{outcomes[best]} (read as Siconos text of the kind {best})"
    if whole:
        message += f"; if the kind is {whole[0]}, pass --kind {whole[0]}"
    elif not cursors[best].confirmed:
        message += "; for another kind pass --kind, and for a table of M pass --q"
    raise FileError(message)


def _before_remark(tokens: Tokens) -> int:
    """How many words are left before the remark, which may begin with a number."""
    for i in range(tokens.position, len(tokens.words)):
        if np.isnan(tokens.values[i]) and not _NUMBER_LIKE.fullmatch(tokens.words[i]):
            return i - tokens.position - (tokens.begins_line(i - 1) and not tokens.begins_line(i))
    return tokens.remaining


def _check_end(tokens: Tokens, first: int, length: int, hint: str = "") -> None:
    """Refuse an end which shows that the problem was shifted by an entry, or has more parts.

    Its vectors began at the word `first`, and the last of them has `length` entries.
    """
    end, extra = tokens.position, max(left := _before_remark(tokens), 0)
    if left < 0 and re.fullmatch(r"(19|20)\d\d", tokens.words[end - 1]):  # a year
        tokens.reject("the last number begins a remark, so an entry above it seems to be missing")
    tail = tokens.take(extra, "the rest").positions
    is_aligned = all(map(tokens.begins_line, [first, end - length] + ([end] if extra else [])))
    final = end + extra - 1
    if extra <= 1 and tokens.words[final] in ("0", "1") and (extra or tokens.begins_line(final)):
        # Siconos once added such a flag. Lines tell nothing where even the header is run together.
        is_sound = is_aligned or (not tokens.begins_line(1) and not tokens.begins_line(2))
    else:
        # Numbers that the last vector has pushed out, or more such vectors, would look like it.
        widths = [extra, *np.unique(tokens.lines[tail], return_counts=True)[1]]
        is_unlike = 1 < extra < 2 * length and length not in widths
        is_one_line = is_aligned and tokens.lines[end - max(length, 1)] == tokens.lines[end - 1]
        is_sound = not extra or (is_unlike and is_one_line)
    if not is_sound:
        word = min(end, final)
        fault = f"{quote(tokens.words[word])} seems to lie past the end of the problem"
        causes = "an entry above is stray or missing, or what follows needs a # before it"
        tokens.fail(word, f"{fault}: {causes}{hint if extra else ''}")
    # A remark may hold a further vector, or two of bounds. Unlike the numbers of prose, theirs
    # have a known label, or stand side by side, or are fractions.
    lines = tokens.lines[tokens.take(tokens.remaining, "the remark").positions]
    words = tokens.words[end:][np.isin(tokens.lines[end:], lines)]
    runs = "".join("x" if _BOUND_LIKE.search(word) else " " for word in words).split()
    remark = " ".join(words)
    held = max(sum(len(run) for run in runs if len(run) > 1), len(_FRACTION.findall(remark)))
    if held >= max(length if hint else 2 * length, 1) or _LABELLED.search(remark):
        data = "more data" if hint else "the bounds of a relay"
        tokens.fail(end, f"the rest may be {data}; remove labels, or put a # before remarks{hint}")


def _last_vectors(tokens: Tokens, hint: str = "", **lengths: int) -> list[Dense]:
    first = tokens.position
    vectors = [tokens.reals(length, name) for name, length in lengths.items()]
    _check_end(tokens, first, len(vectors[-1]), hint)
    return vectors


def _contact(tokens: Tokens) -> Contact:
    dim, contacts = _contact_sizes(tokens)
    W = read_matrix(tokens, "W", dim * contacts, dim * contacts)
    q, mu = _last_vectors(tokens, _ROLLING, q=dim * contacts, mu=contacts)
    return Contact(W, q, mu, dim)


def _global_contact(tokens: Tokens) -> GlobalContact:
    dim, contacts = _contact_sizes(tokens)
    M = read_matrix(tokens, "M", None, None)
    freedoms, n = shape_of(M)[0], dim * contacts
    H = read_matrix(tokens, "H", freedoms, n)
    f, w, mu = _last_vectors(tokens, _ROLLING, f=freedoms, w=n, mu=contacts)
    return GlobalContact(mirrored(M), H, f, w, mu, dim)


def _contact_sizes(tokens: Tokens) -> tuple[int, int]:
    dim = tokens.take(1, "the dimension")
    dim.require(np.isin(dim.reals(), (2, 3, 5)), "2 or 3")  # 5 is rolling, to be refused by name
    return int(dim.reals()[0]), tokens.integer("the number of contacts")


def _lcp(tokens: Tokens) -> Complementarity:
    """An LCP, or a relay: the same with lower and upper bounds after it."""
    n = tokens.integer("the number of variables", 1)
    M = read_matrix(tokens, "M", n, n)
    if _before_remark(tokens) != 3 * n:
        return Complementarity(M, _last_vectors(tokens, q=n)[0], nonneg=n)
    q, bounds = tokens.reals(n, "q"), tokens.take(2 * n, "the bounds")
    lower, upper = (values := with_infinity(tokens.values[bounds.positions])).reshape(2, n)
    bounds.require(~np.isnan(values), "a number")
    bounds[n:].require(lower <= upper, "no less than the lower bound of a relay")
    return Complementarity(M, q, lower=lower, upper=upper)


def _soclcp(tokens: Tokens) -> Complementarity:
    n = tokens.integer("the number of variables", 1)
    cones = tokens.integer("the number of cones", 1, n)
    M, q = read_matrix(tokens, "M", n, n), tokens.reals(n, "q")
    edges = tokens.take(cones + 1, "the cone boundaries").boundaries(n)
    tokens.confirm()
    slopes = tokens.take(cones, "tau")
    tau = slopes.reals()
    slopes.require(tau >= 0, "a number of 0 or more")
    _check_end(tokens, slopes.positions[0], cones)
    sizes = np.diff(edges)
    # Stretching the standard cone by tau across its axis gives the cone |z_T| <= tau z_N.
    stretch = np.where(np.isin(np.arange(n), edges), 1.0, np.repeat(tau, sizes))
    basis = None if np.all(stretch == 1) else sp.csr_array(sp.diags_array(stretch))
    return Complementarity(M, q, soc=tuple(sizes.tolist()), basis=basis)


def _mlcp(tokens: Tokens) -> Complementarity:
    in_blocks = tokens.integer("the first storage flag", 0, 1)
    in_quarters = tokens.integer("the second storage flag", 1 - in_blocks, 1)
    free = tokens.integer("the number of free variables")
    pairs = tokens.integer("the number of complementary pairs", 0 if free else 1)
    problem = (_mlcp_in_blocks if in_blocks else _mlcp_in_quarters)(tokens, free, pairs)
    if not (in_blocks and in_quarters and tokens.remaining):
        _check_end(tokens, tokens.position - problem.size, problem.size)
        return problem
    # The second section repeats the first. A solution may follow it.
    start, again = tokens.position, _mlcp_in_quarters(tokens, free, pairs)
    order = np.arange(again.size) if problem.basis is None else problem.basis.T.tocsr().indices
    first = np.c_[sp.csr_array(problem.M)[order][:, order].toarray(), problem.q[order]]
    if not np.allclose(first / 2, np.c_[again.M, again.q] / 2, _PRINTED_ACCURACY, atol=0):
        tokens.fail(start, "the second section, from here on, differs from the first")
    return problem


def _mlcp_in_blocks(tokens: Tokens, free: int, pairs: int) -> Complementarity:
    n = free + pairs
    edges = [tokens.integer("the first block boundary", 0, 0)]
    while edges[-1] < n:
        edges.append(tokens.integer("a block boundary", edges[-1], n))
    flags = tokens.take(len(edges) - 1, "the kinds of the blocks").integers(0, 1)
    if (flagged := flags @ np.diff(edges)) != pairs:
        tokens.reject(f"the blocks hold {flagged} complementary pairs, but the header has {pairs}")
    M, q = read_matrix(tokens, "M", n, n), tokens.reals(n, "q")
    order = np.argsort(np.repeat(flags, np.diff(edges)), kind="stable")
    in_order = np.array_equal(order, np.arange(n))
    basis = None if in_order else sp.csr_array((np.ones(n), (order, np.arange(n))))
    return Complementarity(M, q, free=free, nonneg=pairs, basis=basis)


def _mlcp_in_quarters(tokens: Tokens, free: int, pairs: int) -> Complementarity:
    shapes = ("A", free, free), ("B", pairs, pairs), ("C", free, pairs), ("D", pairs, free)
    tokens.confirm()
    A, B, C, D = (tokens.reals(m * n, f"the matrix {name}").reshape(m, n) for name, m, n in shapes)
    q = tokens.reals(free + pairs, "a and b")
    return Complementarity(np.block([[A, C], [D, B]]), q, free=free, nonneg=pairs)


_READERS: dict[str, Callable[[Tokens], Problem]] = {
    "contact": _contact,
    "global-contact": _global_contact,
    "lcp": _lcp,
    "mlcp": _mlcp,
    "soclcp": _soclcp,
}
