"""The right side of a nonlinear formula, read into a tree. Nothing in it is ever evaluated as Python."""

import ast
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from jaxblock.core.families.curves import FUNCTIONS, Curve, Node
from jaxblock.errors import JaxblockError, listing, unknown_name
from jaxblock.model.formulas.parsing import with_aliases
from jaxblock.model.predictors.usual_curves import USUAL_CURVES

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}


@dataclass(frozen=True)
class WrittenCurve:
    curve: Curve
    # Each of the usual curves in it: the name, and the tree of each argument, with x first.
    usual: tuple[tuple[str, tuple[Node, ...]], ...]


def read_curve(text: str, parameters: Sequence[str]) -> WrittenCurve:
    code, names = with_aliases(f"{{{text}}}")
    columns = tuple(name for name in names if name not in parameters and name != "pi")
    if unused := [name for name in parameters if name not in names]:
        raise JaxblockError(f"{listing(unused)} is in ⟦nonlinear=⟧, and not in the formula. Correct it, or drop it.")

    def meaning(alias: str) -> Node:
        if not alias.startswith("_c"):
            raise JaxblockError(f"{alias!r} is neither a column nor a parameter of the curve {text!r}.")
        name = names[int(alias[2:-1])]
        if name in parameters:
            return "parameter", list(parameters).index(name)
        return ("column", columns.index(name)) if name in columns else ("number", math.pi)

    reader = _Reader(text)
    return WrittenCurve(Curve(reader.read(code[1:-1], meaning), tuple(parameters), columns), tuple(reader.usual))


@dataclass
class _Reader:
    text: str
    usual: list[tuple[str, tuple[Node, ...]]] = field(default_factory=list)

    def read(self, code: str, meaning: Callable[[str], Node]) -> Node:
        try:
            return self._node(ast.parse(code.strip(), mode="eval").body, meaning)
        except (SyntaxError, RecursionError):
            raise self._unreadable() from None

    def _unreadable(self) -> JaxblockError:
        return JaxblockError(
            f"The curve {self.text!r} must be arithmetic on columns and parameters, as in top * plogis(day / width). "
            'Give each parameter its fixed and random terms in ⟦nonlinear={"top": "~ gen + (1|block)"}⟧.'
        )

    def _node(self, given: ast.expr, meaning: Callable[[str], Node]) -> Node:
        match given:
            case ast.Constant(value=int() | float() as value):
                return "number", float(value)
            case ast.Name(id=name):
                return meaning(name)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return "*", ("number", -1.0 if isinstance(sign, ast.USub) else 1.0), self._node(operand, meaning)
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)], self._node(left, meaning), self._node(right, meaning)
            case ast.Compare(left=left, ops=[comparison], comparators=[right]) if type(comparison) in _COMPARISONS:
                return _COMPARISONS[type(comparison)], self._node(left, meaning), self._node(right, meaning)
            case ast.Call(func=function, args=arguments, keywords=[]):
                return self._call(ast.unparse(function), tuple(self._node(each, meaning) for each in arguments))
        raise self._unreadable()

    def _call(self, name: str, arguments: tuple[Node, ...]) -> Node:
        if name not in FUNCTIONS and name not in USUAL_CURVES:
            raise unknown_name("function for a curve called", name, [*USUAL_CURVES, *FUNCTIONS])
        due = ("x", *USUAL_CURVES[name].arguments) if name in USUAL_CURVES else ("x", "y", "z")[: FUNCTIONS[name][1]]
        if len(arguments) != len(due):
            raise JaxblockError(f"{name}() has {len(arguments)} arguments. Write {name}({', '.join(due)}).")
        if name in FUNCTIONS:
            return name, *arguments
        self.usual.append((name, arguments))
        return self.read(USUAL_CURVES[name].expression, dict(zip(due, arguments, strict=True)).__getitem__)
