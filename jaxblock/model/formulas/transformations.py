"""Undoing the transformation of a response, such as log(y + 1), 1 / y or asin(sqrt(p / 100))."""

import ast
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxblock.errors import JaxblockError
from jaxblock.model.formulas.evaluation import Frozen, columns_of
from jaxblock.model.formulas.terms import Expression

Function = Callable[[np.ndarray], np.ndarray]


class Inverse(NamedTuple):
    """From the scale of the analysis to that of the response. Beyond its range it gives the end of that range."""

    value: Function
    slope: Function
    ratio: str | None = None  # what exp(`log_base` × a difference) is called, if it has a meaning
    log_base: float = 1.0


class _Step(NamedTuple):
    """The inverse of one operation."""

    value: Function
    slope: Function
    factor: float | None = None  # if it is a line: its slope
    constant: float = 0.0
    is_exponential: bool = False


def _line(factor: float, constant: float = 0.0) -> _Step:
    return _Step(lambda x: factor * x + constant, lambda x: factor + 0 * x, factor, constant)


def _power(exponent: float) -> _Step:
    return _Step(lambda x: np.maximum(x, 0.0) ** exponent, lambda x: exponent * np.maximum(x, 0.0) ** (exponent - 1))


def _within(value: Function, slope: Function, lowest: float, highest: float) -> _Step:
    return _Step(lambda x: value(np.clip(x, lowest, highest)), lambda x: slope(np.clip(x, lowest, highest)))


_EXP = _Step(np.exp, np.exp, is_exponential=True)
_EXPIT = _Step(special.expit, lambda x: special.expit(x) * special.expit(-x))
_INVERSES = {
    "log": [_EXP],
    "log2": [_line(math.log(2)), _EXP],
    "log10": [_line(math.log(10)), _EXP],
    "log1p": [_EXP, _line(1, -1)],
    "sqrt": [_power(2)],
    "exp": [_within(np.log, np.reciprocal, 0, np.inf)],
    "asin": [_within(np.sin, np.cos, -np.pi / 2, np.pi / 2)],
    "asinh": [_Step(np.sinh, np.cosh)],
    "atanh": [_Step(np.tanh, lambda x: np.cosh(x) ** -2)],
    "logit": [_EXPIT],
    "qlogis": [_EXPIT],
    "qnorm": [_Step(special.ndtr, lambda x: np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi))],
    "I": [],
    "_number": [],
}


def inverse_of_response(response: Expression, rows: pd.DataFrame) -> Inverse | None:
    """None if the response is not transformed, as by a mere change of unit, or a sum or ratio of columns."""
    if response.column is not None:
        return None
    columns = columns_of(response, rows)
    frozen = Frozen.of(response, columns)
    peeling = _Peeling(frozen, columns)
    whole = inner = ast.parse(frozen.code, mode="eval").body
    steps: list[_Step] = []
    operands = [whole]  # what each number of steps gives
    while (found := peeling.outermost(inner)) is not None:
        own, inner = found
        steps += own
        operands += [inner] * len(own)
    last = max((place for place, step in enumerate(steps) if step.factor is None), default=-1)
    # Of the lines inside the last curve, only those up to a number that was added are undone.
    last = max([last, *(place for place, step in enumerate(steps) if step.constant and place > last >= 0)])
    inverse = _composed(steps[: last + 1]) if last >= 0 else None
    if not peeling.is_plain(inner):
        raise _refusal(response)
    if inverse and not np.allclose(inverse.value(peeling.value(whole)), peeling.value(operands[last + 1])):
        raise _refusal(response)  # as for a square or a reciprocal of values with either sign
    return inverse


def _refusal(response: Expression) -> JaxblockError:
    return JaxblockError(
        f"{response.name} cannot be transformed back. That is offered for logarithms, roots, powers and reciprocals of "
        "positive values, logit, qnorm, asin and asinh, with numbers added or multiplied. Leave out ⟦scale=⟧."
    )


def _composed(steps: list[_Step]) -> Inverse:
    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def value(x: np.ndarray) -> np.ndarray:
        return functools.reduce(lambda inner, step: step.value(inner), steps, x)

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def slope(x: np.ndarray) -> np.ndarray:
        product = np.ones_like(x)
        for step in steps:
            product = product * step.slope(x)
            x = step.value(x)
        return product

    *lines, last = steps
    if last.is_exponential and all(step.factor is not None for step in lines):
        return Inverse(value, slope, "ratio", math.prod(step.factor or 1 for step in lines))
    return Inverse(value, slope)


class _Peeling:
    def __init__(self, frozen: Frozen, columns: pd.DataFrame) -> None:
        self._frozen, self._columns = frozen, columns

    def value(self, node: ast.expr) -> np.ndarray:
        return np.asarray(self._frozen.value(ast.unparse(node), self._columns), float)

    def _names(self, node: ast.expr) -> list[str]:
        return [each.id for each in ast.walk(node) if isinstance(each, ast.Name) and each.id in self._columns]

    def is_plain(self, node: ast.expr) -> bool:
        """Whether it is a column, or arithmetic of several."""
        calls = [each for each in ast.walk(node) if isinstance(each, ast.Call) and self._names(each)]
        is_arithmetic = all(ast.unparse(each.func) in ("I", "_number") for each in calls)
        return isinstance(node, ast.Name) or (is_arithmetic and len(set(self._names(node))) > 1)

    def outermost(self, node: ast.expr) -> tuple[list[_Step], ast.expr] | None:
        """The steps that undo the outermost operation, and its operand; or None."""
        if isinstance(node, ast.Call) and node.args:
            name = ast.unparse(node.func).removeprefix("np.").replace("arc", "a")
            further = [*node.args[1:], *(each.value for each in node.keywords)]
            if name == "log" and len(further) == 1 and not self._names(further[0]):
                return [_line(math.log(self.value(further[0]))), _EXP], node.args[0]
            return (_INVERSES[name], node.args[0]) if name in _INVERSES and not further else None
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return [_line(-1)], node.operand
        return self._of_arithmetic(node) if isinstance(node, ast.BinOp) else None

    def _of_arithmetic(self, node: ast.BinOp) -> tuple[list[_Step], ast.expr] | None:
        kind = type(node.op)
        if self._names(node.left) and self._names(node.right):
            return self._of_odds(node) if kind is ast.Div else None
        if self._names(node.left):
            number = float(self.value(node.right))
            lines = {ast.Add: _line(1, -number), ast.Sub: _line(1, number), ast.Div: _line(number)}
            others = {ast.Mult: _line(1 / number), ast.Pow: _power(1 / number)} if number else {}
            step = (lines | others).get(kind)
            return None if step is None else ([step], node.left)
        number = float(self.value(node.left))
        steps = {ast.Add: [_line(1, -number)], ast.Sub: [_line(-1, number)]}
        steps |= {ast.Mult: [_line(1 / number)], ast.Div: [_line(1 / number), _power(-1)]} if number else {}
        return (steps[kind], node.right) if kind in steps else None

    def _of_odds(self, node: ast.BinOp) -> tuple[list[_Step], ast.expr] | None:
        """p / (1 - p), or the same for a percentage."""
        totals = self.value(node.left) + self.value(node.right)
        if len(set(self._names(node))) > 1 or not np.allclose(totals, totals[0]):
            return None
        return [_Step(lambda x: totals[0] / (1 + 1 / x), lambda x: totals[0] / (1 + x) ** 2)], node.left
