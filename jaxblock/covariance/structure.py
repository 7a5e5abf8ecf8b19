"""Covariance structures: JAX functions from named, bounded parameters to a matrix."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp

from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.linalg.arrays import Array

# The power of the response's variance in whose units a parameter of each kind is measured.
POWERS = {"variance": 1.0, "deviation": 0.5, "loading": 0.5, "plain": 0.0}


@dataclass(frozen=True)
class Parameter:
    """One parameter of a `Structure`: where its search starts, and the closed interval that it stays in.

    `kind` says what it measures. A "plain" parameter (a correlation, a range) starts at `start`. A "variance" is never
    negative, is listed in `Fit.variances`, and starts at `start` times its share of the variance of the response. A
    "loading" starts at `start` times the root of that share. So does a "deviation", whose square is reported as a
    variance.
    """

    start: float = 1.0
    lower: float = -math.inf
    upper: float = math.inf
    kind: Literal["plain", "variance", "loading", "deviation"] = "plain"

    def __post_init__(self) -> None:
        if self.kind not in POWERS:
            raise unknown_name("kind of parameter", self.kind, POWERS)
        if self.kind == "variance":
            object.__setattr__(self, "lower", max(self.lower, 0.0))
        inside = self.kind != "plain" or self.lower <= self.start <= self.upper
        if not (math.isfinite(self.start) and self.lower < self.upper and inside):
            raise JaxblockError(
                f"A parameter needs a finite start between its bounds, but start={self.start}, lower={self.lower} and "
                f"upper={self.upper}. To keep a parameter at one value, use hold=."
            )


VARIANCE = Parameter(kind="variance")


class Structure:
    """A covariance matrix as a JAX function of named parameters. Its derivatives come from autodiff.

    `function` takes a dict of scalars, named as in `parameters`, and returns a symmetric positive semidefinite matrix:
    among the columns of a term such as `(0 + env | gen)`, among the levels of a term `(1 | g)`, or, as `residual=`,
    among the rows of the table. `labels` names its rows for the first two; without it they are in sorted order.
    """

    def __init__(
        self,
        function: Callable[[Mapping[str, Array]], Array],
        parameters: Mapping[str, Parameter],
        labels: Sequence[Hashable] | None = None,
    ) -> None:
        if not parameters or not all(isinstance(each, Parameter) for each in parameters.values()):
            raise JaxblockError('A Structure needs parameters such as {"variance": jb.Parameter(kind="variance")}.')
        self.function = function
        self.parameters = dict(parameters)
        self.labels = None if labels is None else tuple(labels)
        self._columns: dict[str, int] = {}  # the column in whose units a parameter is, where that is known

    # Whether scaling the response scales each parameter by the power of its kind; whether the matrix is linear in them.
    _scales = _linear = False

    def _matrix(self, values: Array) -> Array:
        return jnp.asarray(self.function(dict(zip(self.parameters, values, strict=True))), values.dtype)

    def _name(self, term: str, parameter: str) -> str:
        return f"{term}[{parameter}]"

    def _derived(self, values: Array) -> dict[str, Array]:
        """Further quantities to report."""
        return {}

    def _hidden(self, parameter: str) -> bool:
        return False


class _Variance(Structure):
    _scales = _linear = True

    def _name(self, term: str, parameter: str) -> str:
        return term


class _Diagonal(Structure):
    _scales = _linear = True


class _Unstructured(Structure):
    _scales = True

    def _name(self, term: str, parameter: str) -> str:
        return (
            f"{parameter[:3]}({term}){parameter[3:]}" if parameter[:4] in ("cor[", "dir[") else f"{term}[{parameter}]"
        )

    def _derived(self, values: Array) -> dict[str, Array]:
        labels = [name for name, each in self.parameters.items() if each.kind == "deviation"]
        named = dict(zip(self.parameters, values, strict=True))
        rows = _directions(named, labels) * jnp.where(values[: len(labels)] < 0, -1, 1)[:, None]
        pairs = [(i, j) for j in range(len(labels)) for i in range(j)]
        return {f"cor[{labels[i]},{labels[j]}]": rows[i] @ rows[j] for i, j in pairs}

    def _hidden(self, parameter: str) -> bool:
        return self.parameters[parameter].kind == "plain"


class _FactorAnalytic(Structure):
    _scales = True


SINGLE_VARIANCE: Structure = _Variance(lambda values: values["variance"][None, None], {"variance": VARIANCE})


# The factories are cached so that equal structures are one object, which is what lets JAX reuse a compiled program.
@functools.cache
def diagonal(labels: tuple[str, ...]) -> Structure:
    """A variance for each column, and no correlation."""
    structure = _Diagonal(
        lambda values: jnp.diag(jnp.stack([values[label] for label in labels])), dict.fromkeys(labels, VARIANCE)
    )
    return _in_columns(structure, [[label] for label in labels])


def _in_columns(structure: Structure, names: Sequence[Sequence[str]]) -> Structure:
    structure._columns = {name: column for column, row in enumerate(names) for name in row}
    return structure


def _directions(values: Mapping[str, Array], labels: Sequence[str]) -> Array:
    """Unit rows of a lower-triangular root of a correlation matrix, by stereographic projection."""
    size = len(labels)
    zero = jnp.zeros_like(values[labels[0]])
    free = jnp.stack([values[f"dir[{i},{j}]"] if j < i else zero for i in range(size) for j in range(size)])
    free = free.reshape(size, size)
    lengths = (free**2).sum(1, keepdims=True)
    return (2 * free + (1 - lengths) * jnp.eye(size, dtype=free.dtype)) / (1 + lengths)


@functools.cache
def unstructured(labels: tuple[str, ...]) -> Structure:
    """Any covariance matrix. No parameter is bounded, so a singular matrix is an ordinary point of the search."""

    def matrix(values: Mapping[str, Array]) -> Array:
        root = jnp.stack([values[label] for label in labels])[:, None] * _directions(values, labels)
        return root @ root.T

    parameters = dict.fromkeys(labels, Parameter(kind="deviation"))
    parameters |= {f"dir[{i},{j}]": Parameter(0.1 / (1 + j)) for i in range(len(labels)) for j in range(i)}
    return _in_columns(_Unstructured(matrix, parameters), [[label] for label in labels])


@functools.cache
def factor_analytic(labels: tuple[str, ...], factors: int) -> Structure:
    """ΛΛ' + Ψ, with Λ zero above its diagonal so that it cannot rotate."""
    names = [[f"loading{k + 1},{label}" for k in range(factors)] for label in labels]

    def matrix(values: Mapping[str, Array]) -> Array:
        specific = jnp.stack([values[f"specific,{label}"] for label in labels])
        zero = jnp.zeros_like(specific[0])
        loadings = jnp.stack([values.get(name, zero) for row in names for name in row]).reshape(len(labels), factors)
        return loadings @ loadings.T + jnp.diag(specific)

    parameters = {f"specific,{label}": Parameter(0.5, kind="variance") for label in labels}
    for k in range(factors):
        for i in range(k, len(labels)):
            # Later factors start as distinct contrasts: equal columns would be a saddle point.
            start = 0.7 if k == 0 else 0.3 * math.cos(1.7 * k * (i - k))
            parameters[names[i][k]] = Parameter(start, kind="loading")
    columns = [[f"specific,{label}", *row] for label, row in zip(labels, names, strict=True)]
    return _in_columns(_FactorAnalytic(matrix, parameters), columns)
