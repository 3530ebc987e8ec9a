"""For the API page: the constructor of an equinox module, which its source does not spell out."""

import dataclasses
import inspect

import griffe


class Constructors(griffe.Extension):
    def on_class(self, *, cls, **_):
        if "__init__" in cls.members or cls.name.startswith("_"):
            return
        if dataclasses.is_dataclass(real := griffe.dynamic_import(cls.path)):
            parameters = map(_parameter, inspect.signature(real.__init__).parameters.values())
            init = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
            cls.set_member("__init__", init)


def _parameter(real):
    default = getattr(real.default, "__name__", repr(real.default))
    return griffe.Parameter(
        real.name,
        kind=griffe.ParameterKind(real.kind.description),
        default=None if real.default is real.empty else default,
    )
