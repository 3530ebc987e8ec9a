"""A traced program in segments, between which Python runs."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import Array

from .jaxprs import _core, as_function


class Segments:
    """A closed jaxpr, cut at each `deferred` equation that asks for it. `jit` takes the others."""

    def __init__(self, closed: Any) -> None:
        core, jaxpr = _core(), closed.jaxpr
        self._jaxpr, self._consts = jaxpr, jax.device_put(list(closed.consts))
        self._parts: list[tuple[Any, bool]] = []
        self._compiled: dict[Any, list[Callable[..., Any]]] = {}
        groups = itertools.groupby(jaxpr.eqns, lambda eqn: bool(eqn.params.get("cut")))
        needed = {var for var in jaxpr.outvars if isinstance(var, core.Var)}
        for cut, eqns in reversed([(cut, list(eqns)) for cut, eqns in groups]):
            made = dict.fromkeys(var for eqn in eqns for var in eqn.outvars)
            used = (var for eqn in eqns for var in eqn.invars if isinstance(var, core.Var))
            inputs = list(dict.fromkeys(var for var in used if var not in made))
            outputs = [var for var in made if var in needed]
            effects = set().union(*(eqn.effects for eqn in eqns))
            if outputs or effects:
                own = {"invars": inputs, "outvars": outputs, "eqns": eqns, "effects": effects}
                self._parts.insert(0, (jaxpr.replace(constvars=[], **own), cut))
                needed.update(inputs)

    def __call__(self, jit: Callable[..., Any], *args: Array) -> Sequence[Array]:
        core, jaxpr = _core(), self._jaxpr
        if jit not in self._compiled:
            plain = [as_function(part) for part, _ in self._parts]
            pairs = zip(plain, self._parts, strict=True)
            self._compiled[jit] = [run if cut else jit(run) for run, (_, cut) in pairs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*self._consts, *args], strict=True))
        for run, (part, _) in zip(self._compiled[jit], self._parts, strict=True):
            values.update(zip(part.outvars, run(*map(values.get, part.invars)), strict=True))
        return [
            values[var] if isinstance(var, core.Var) else jax.numpy.asarray(var.val, var.aval.dtype)
            for var in jaxpr.outvars
        ]
