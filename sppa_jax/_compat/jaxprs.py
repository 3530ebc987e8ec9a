"""A Python callable as a pytree: its traced program, with every array that it uses as a leaf."""

import contextlib
import copy
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

_RULE = "jvp_jaxpr_fun"
_ORDERS = 3  # custom derivative rules are compared up to this order


def _core() -> Any:
    import jax.extend.core

    return jax.extend.core


class _Program:
    """A jaxpr that compares by content.

    Tracing on every call means that a changed global is never missed. Comparing by content means
    that a fresh lambda with the same operations finds the program already compiled.
    """

    def __init__(self, jaxpr: Any, outputs: Any, numbers: tuple[int, ...] = ()) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        self.numbers = numbers  # the lengths of the vectors whose entries are its first inputs

    @functools.cached_property
    def _key(self) -> tuple[int, Hashable]:
        content = self.outputs, self.numbers, _content(self.jaxpr, _ORDERS)
        return hash(content), content

    def __hash__(self) -> int:
        return self._key[0]

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)


def _fingerprint(value: Any, orders: int) -> Hashable:
    core = _core()
    if isinstance(value, core.ClosedJaxpr) and value.consts:
        return value  # holds arrays, so compare by identity
    if isinstance(value, core.ClosedJaxpr):
        value = value.jaxpr
    if isinstance(value, tuple):
        return tuple(_fingerprint(part, orders) for part in value)
    return _content(value, orders) if isinstance(value, core.Jaxpr) else value


def _content(jaxpr: Any, orders: int) -> Hashable:
    """The operations of a program, without any constants that are attached to it."""
    numbers: dict[Any, int] = {}
    literal = _core().Literal

    def name(var: Any) -> Hashable:
        if isinstance(var, literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (
            eqn.primitive,
            tuple(map(name, [*eqn.invars, *eqn.outvars])),
            _fingerprint(_parameters(eqn, orders), orders - (_RULE in eqn.params)),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def _parameters(eqn: Any, orders: int) -> tuple[Any, ...]:
    """An equation's parameters. A `custom_jvp` rule, as in `relu`, is a new object in each trace.

    So the rule's own program stands for it. That holds the function again, hence the limit.
    """
    parameters = dict(eqn.params)
    if "build" in parameters:
        del parameters["jaxprs"]  # a deferred program is known by its `build`
    if _RULE in parameters and orders <= 0:
        del parameters[_RULE]
    elif _RULE in parameters:
        # A rule that cannot be traced, or that holds arrays, is still compared by identity.
        with contextlib.suppress(AttributeError, NotImplementedError, TypeError, ValueError):
            zeros = [False] * (len(eqn.invars) - parameters["num_consts"])
            jaxpr, consts, _ = parameters[_RULE].call_wrapped(*zeros)
            parameters[_RULE] = parameters[_RULE] if consts else jaxpr
    return tuple(parameters.items())


def as_function(jaxpr: Any) -> Callable[..., list[Array]]:
    """A jaxpr without constants, as a function of flat arrays."""
    return _core().jaxpr_as_fun(_core().ClosedJaxpr(jaxpr, []))


class Traced(eqx.Module):
    """`fn`, traced for arguments like these. `data` holds the arrays of `fn` and of its closure."""

    program: _Program = eqx.field(static=True)
    data: list[Array]

    def __init__(self, fn: Callable[..., Any], *args: PyTree) -> None:
        arrays, rest = eqx.partition(fn, eqx.is_array)

        def call(arrays: Any, *args: Any) -> Any:
            return eqx.combine(arrays, rest)(*args)

        closed, outputs = jax.make_jaxpr(call, return_shape=True)(arrays, *args)
        shapes, tree = jax.tree.flatten(outputs)
        jaxpr = _without_dead_code(_with_inputs(closed.jaxpr))
        self.program = _Program(jaxpr, (tree, tuple(shapes)))
        data = [*closed.consts, *jax.tree.leaves(arrays)]
        self.data = [leaf if eqx.is_array(leaf) else jnp.asarray(leaf) for leaf in data]

    @property
    def output(self) -> PyTree[jax.ShapeDtypeStruct]:
        tree, shapes = self.program.outputs
        return tree.unflatten(shapes)

    def __call__(self, *args: PyTree) -> Any:
        run, (tree, _) = as_function(self.program.jaxpr), self.program.outputs
        return tree.unflatten(run(*self._inputs(), *jax.tree.leaves(args)))

    @property
    def arrays(self) -> list[Array]:
        """`data`, without the Python numbers that were moved there."""
        return self.data[len(self.program.numbers) :]

    def _inputs(self) -> list[Array]:
        numbers = self.data[: len(self.program.numbers)]
        return [*(entry for v in numbers for entry in jnp.unstack(v)), *self.arrays]

    def with_numbers_as_data(self) -> "Traced":
        """The same function, whose program stays the same when a Python float in it changes."""
        core, jaxpr = _core(), self.program.jaxpr
        found: dict[np.dtype, list[tuple[Any, Any]]] = {}

        def lift(atom: Any) -> Any:
            if not isinstance(atom, core.Literal) or atom.aval.shape:
                return atom
            if atom.aval.dtype.name not in ("float32", "float64"):
                return atom
            found.setdefault(atom.aval.dtype, []).append((var := core.Var(atom.aval), atom.val))
            return var

        eqns = [eqn.replace(invars=list(map(lift, eqn.invars))) for eqn in jaxpr.eqns]
        lifted = [var for pairs in found.values() for var, _ in pairs]
        jaxpr = _with_inputs(jaxpr, lifted, eqns=eqns)
        vectors = [np.array([val for _, val in pairs], dtype) for dtype, pairs in found.items()]
        other = copy.copy(self)
        program = _Program(jaxpr, self.program.outputs, tuple(map(len, vectors)))
        object.__setattr__(other, "program", program)
        object.__setattr__(other, "data", [*vectors, *self.data])
        return other

    def unshared(self) -> "Traced":
        """The same function, in which no two calls of a `jit` or a loop share their variables."""
        other, old = copy.copy(self), self.program
        object.__setattr__(
            other, "program", _Program(_renamed(old.jaxpr), old.outputs, old.numbers)
        )
        return other

    def peak_bytes(self) -> int:
        """The most memory that values computed from the arguments take at once, before fusion."""
        jaxpr = self.program.jaxpr
        held = len(self.data) + sum(self.program.numbers) - len(self.program.numbers)
        return _peak(jaxpr, set(jaxpr.invars[held:]))

    def is_reverse_only(self) -> bool:
        return any("bwd" in eqn.params for eqn, _ in _equations(self.program.jaxpr, ()))

    def branches_on(self, build: Callable[..., Any]) -> bool:
        """Whether a deferred program with this `build` runs under a `cond` or a `while`."""
        return any(
            eqn.params.get("build") is build and not {"cond", "while"}.isdisjoint(enclosing)
            for eqn, enclosing in _equations(self.program.jaxpr, ())
        )


def _with_inputs(jaxpr: Any, first: Sequence[Any] = (), **changes: Any) -> Any:
    """The program with its constants as plain inputs, and with these before them."""
    inputs = [*first, *jaxpr.constvars, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=inputs, **changes)


def _renamed(value: Any) -> Any:
    core = _core()
    if type(value) is tuple:
        return tuple(map(_renamed, value))
    if not isinstance(value, core.Jaxpr):
        closed = isinstance(value, core.ClosedJaxpr)
        return value.replace(jaxpr=_renamed(value.jaxpr)) if closed else value
    fresh = functools.cache(lambda var: core.Var(var.aval))

    def rename(atoms: Sequence[Any]) -> list[Any]:
        return [atom if isinstance(atom, core.Literal) else fresh(atom) for atom in atoms]

    def equation(eqn: Any) -> Any:
        params = {key: _renamed(own) for key, own in eqn.params.items()}
        return eqn.replace(invars=rename(eqn.invars), outvars=rename(eqn.outvars), params=params)

    ends = {key: rename(getattr(value, key)) for key in ("constvars", "invars", "outvars")}
    return value.replace(eqns=list(map(equation, value.eqns)), **ends)


def _without_dead_code(jaxpr: Any) -> Any:
    """JAX does this for a whole program, but does not look inside its loops."""
    from jax.interpreters.partial_eval import dce_jaxpr

    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def _equations(jaxpr: Any, enclosing: tuple[str, ...]) -> Iterator[tuple[Any, tuple[str, ...]]]:
    for eqn in jaxpr.eqns:
        yield eqn, enclosing
        for inner in _core().jaxprs_in_params(eqn.params):
            yield from _equations(inner, (*enclosing, eqn.primitive.name))


def _peak(jaxpr: Any, counted: set[Any]) -> int:
    """Liveness analysis of the `counted` variables and of all that follows from them."""
    literal, counted = _core().Literal, set(counted)

    def operands(variables: Any) -> list[Any]:
        return [None if isinstance(var, literal) else var for var in variables]

    last = {var: i for i, eqn in enumerate(jaxpr.eqns) for var in operands(eqn.invars)}
    last |= dict.fromkeys(operands(jaxpr.outvars), len(jaxpr.eqns))
    peak = live = sum(map(_bytes, counted))
    for i, eqn in enumerate(jaxpr.eqns):
        given = operands(eqn.invars)
        if not (used := counted.intersection(given)):
            continue
        needed = results = sum(map(_bytes, eqn.outvars))
        # A deferred program bounds its own memory. Others take their operands last, in order.
        for inner in () if "build" in eqn.params else _core().jaxprs_in_params(eqn.params):
            pairs = zip(reversed(inner.invars), reversed(given), strict=False)
            own = {var for var, outer in pairs if outer in used}
            needed = max(needed, _peak(inner, own) - sum(map(_bytes, own)))
        peak = max(peak, live + needed)
        counted.update(eqn.outvars)
        live += results - sum(_bytes(v) for v in (*used, *eqn.outvars) if last.get(v, i) == i)
    return peak


def _bytes(var: Any) -> int:
    aval = var.aval
    return aval.size * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
