"""R's operators inside a function of a formula, which Python evaluates. They keep R's precedence and meaning."""

import ast
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.tables.frames import rows_at

# Python's words have the precedence that R's signs have: below comparisons, where Python's own signs are above them.
SPELLINGS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
SPELLINGS |= {"%%": "%", "%/%": "//", "%in%": "@"}
_SPECIAL = (ast.Mod, ast.FloorDiv, ast.MatMult)
_SIGNS = {ast.And: ast.BitAnd, ast.Or: ast.BitOr}


def with_brackets(code: str, written: str) -> str:
    """From the `SPELLINGS` to Python's signs, with brackets wherever those would bind in another way than R's."""
    braced = code.startswith("{")
    try:
        tree = ast.parse((code[1:-1] if braced else code).strip(), mode="eval")
    except SyntaxError:
        raise JaxblockError(f"{written!r} cannot be read. Put brackets round each side of its operators.") from None
    found = ast.unparse(_Bracketing().visit(tree))
    return f"{{{found}}}" if braced else found


class _Bracketing(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = _SIGNS[type(node.op)]()
        return functools.reduce(lambda left, right: ast.BinOp(left, sign, right), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(ast.Invert() if isinstance(node.op, ast.Not) else node.op, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        has_no_brackets = node.left.col_offset == node.col_offset
        left, right = self.visit(node.left), self.visit(node.right)
        is_product = isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div)
        if isinstance(node.op, _SPECIAL) and is_product and has_no_brackets:  # 2 * x %% 3 is 2 * (x %% 3)
            return ast.BinOp(left.left, left.op, ast.BinOp(left.right, node.op, right))
        return ast.BinOp(left, node.op, right)


class WithMeaningsOfR(ast.NodeTransformer):
    """TRUE is 1 in arithmetic, and any number but 0 is TRUE in logic."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.MatMult):
            return _call("_is_in", left, right)
        conversion = "_logical" if isinstance(node.op, ast.BitAnd | ast.BitOr) else "_number"
        return ast.BinOp(_call(conversion, left), node.op, _call(conversion, right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        conversion = "_logical" if isinstance(node.op, ast.Invert) else "_number"
        return ast.UnaryOp(node.op, _call(conversion, self.visit(node.operand)))


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def as_number(value: Any) -> Any:
    value = np.array(value) if isinstance(value, list) else value  # Python would repeat a list, or join two
    return value * 1.0 if getattr(getattr(value, "dtype", None), "kind", "") == "b" else value


def as_logical(value: Any) -> Any:
    return np.asarray(as_number(value) != 0)


def _is_in(column: Any, chosen: Any) -> np.ndarray:
    chosen = list(chosen) if pd.api.types.is_list_like(chosen) else [chosen]
    return rows_at(pd.Series(getattr(column, "labels", column)), chosen, strict=False)


OPERATORS: dict[str, Callable[..., Any]] = {"_number": as_number, "_logical": as_logical, "_is_in": _is_in}
