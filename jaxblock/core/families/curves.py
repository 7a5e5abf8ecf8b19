"""A nonlinear mean: arithmetic on named parameters and on columns, held as a tree so that it is data and not code."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

from jaxblock.core.families.links import special
from jaxblock.core.linalg.arrays import Array, namespace

# ("number", value), ("parameter", position), ("column", position), or a function's name and then its arguments.
Node: TypeAlias = tuple[Any, ...]


def _elementwise(name: str) -> Callable[..., Array]:
    return lambda *arguments: getattr(namespace(arguments), name)(*arguments)


def _power(base: Array, exponent: Array | float) -> Array:
    """A control has the dose 0. Its power is 0 whatever the parameters, and autodiff would take the logarithm of it."""
    if isinstance(exponent, float):
        return base ** (int(exponent) if exponent.is_integer() else exponent)
    xp = namespace(base, exponent)
    at_zero = xp.where(exponent > 0, 0.0, xp.where(exponent < 0, xp.inf, 1.0))
    return xp.where(base == 0, at_zero, xp.where(base == 0, 1, base) ** exponent)


_OF_ONE = ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs", "sin", "cos", "tan", "atan", "sinh", "cosh")
# By name: the function, and its number of arguments.
FUNCTIONS: dict[str, tuple[Callable[..., Array], int]] = {
    **{name: (_elementwise(name), 1) for name in (*_OF_ONE, "tanh")},
    "plogis": (lambda x: special(x).expit(x), 1),
    "pnorm": (lambda x: special(x).ndtr(x), 1),
    "pmin": (_elementwise("minimum"), 2),
    "pmax": (_elementwise("maximum"), 2),
    "ifelse": (lambda test, yes, no: namespace(test, yes, no).where(test != 0, yes, no), 3),
}
_OPERATORS: dict[str, Callable[..., Array]] = {
    "**": _power,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


@dataclass(frozen=True)
class Curve:
    tree: Node
    parameters: tuple[str, ...]
    columns: tuple[str, ...]

    def __call__(
        self, parameters: Annotated[Array, "..., parameters"], columns: Annotated[Array, "..., columns"]
    ) -> Array:
        return evaluated(self.tree, parameters, columns)


def evaluated(node: Node, parameters: Array, columns: Array) -> Array:
    kind, *arguments = node
    if kind == "number":
        return arguments[0]
    if kind in ("parameter", "column"):
        return (parameters if kind == "parameter" else columns)[..., arguments[0]]
    function = _OPERATORS[kind] if kind in _OPERATORS else FUNCTIONS[kind][0]
    return 1.0 * function(*map(functools.partial(evaluated, parameters=parameters, columns=columns), arguments))
