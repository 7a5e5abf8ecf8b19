"""Evaluating an expression so that it means on new rows what it meant in the fit."""

import ast
from dataclasses import dataclass, field
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.model.formulas.functions import FUNCTIONS, Labels
from jaxblock.model.formulas.operators import WithMeaningsOfR
from jaxblock.model.formulas.terms import Expression
from jaxblock.tables.frames import as_numbers, is_numeric


def columns_of(expression: Expression, frame: pd.DataFrame) -> pd.DataFrame:
    """The expression's columns under their aliases."""
    columns = {}
    for alias, name in expression.aliases:
        column = frame[name].reset_index(drop=True)
        if is_numeric(column):
            column = pd.Series(as_numbers(column))  # whole numbers would overflow in powers
        columns[alias] = column
    return pd.DataFrame(columns)


@dataclass(eq=False)
class Frozen:
    """An expression in which each summary of the trial's columns, such as a maximum, has become a constant."""

    name: str
    code: str
    constants: dict[str, Any] = field(default_factory=dict)
    spec: Any = None  # formulaic's memory of the knots and centres of transforms such as poly()

    @classmethod
    def of(cls, expression: Expression, columns: pd.DataFrame) -> "Frozen":
        frozen = cls(expression.name, expression.code)
        tree = WithMeaningsOfR().visit(ast.parse(expression.code.strip("{}"), mode="eval"))
        code = ast.unparse(frozen._freeze(tree.body, columns, outermost=True))
        frozen.code = code if isinstance(tree.body, ast.Call) else f"I({code})"
        return frozen

    def _freeze(self, node: Any, columns: pd.DataFrame, outermost: bool = False) -> Any:
        uses_columns = any(isinstance(each, ast.Name) and each.id in columns for each in ast.walk(node))
        if not uses_columns or isinstance(node, ast.Name):
            return node
        if isinstance(node, ast.Call) and not outermost:
            value = self.value(ast.unparse(node), columns)
            if not isinstance(value, Labels | dict) and np.shape(value)[:1] != (len(columns),):
                name = f"_k{len(self.constants)}_"
                self.constants[name] = value
                return ast.Name(name, ast.Load())
        for key, child in ast.iter_fields(node):
            if isinstance(child, list):
                setattr(node, key, [self._freeze(each, columns) for each in child if isinstance(each, ast.AST)])
            elif isinstance(child, ast.AST):
                setattr(node, key, self._freeze(child, columns))
        return node

    def value(self, code: str, columns: pd.DataFrame) -> Any:
        try:
            with np.errstate(all="ignore"):
                return eval(code, {**FUNCTIONS, **self.constants, **dict(columns.items())})  # the user's own formula
        except Exception as error:
            raise self._failed(error) from None

    def factor(self, columns: pd.DataFrame) -> Labels | None:
        """The value, if it is labels."""
        value = self.value(self.code, columns)
        if isinstance(value, Labels):
            return value
        is_column = isinstance(value, pd.Series | pd.Categorical | np.ndarray) and np.ndim(value) == 1
        is_labels = is_column and not (is_numeric(pd.Series(value)) or value.dtype.kind == "b")
        return Labels(pd.Series(value)) if is_labels else None

    def numbers(self, columns: pd.DataFrame) -> np.ndarray:
        """The value as (rows, columns). The first call is on the trial's rows."""
        spec = formulaic.Formula(f"0 + {self.code}") if self.spec is None else self.spec
        context = FUNCTIONS | self.constants
        try:
            with np.errstate(all="ignore"):
                found = spec.get_model_matrix(columns, context=context, output="numpy", na_action="ignore")
        except Exception as error:
            raise self._failed(error.__cause__ or error) from None
        self.spec = found.model_spec
        return np.asarray(found, float)

    @property
    def suffixes(self) -> tuple[str, ...]:
        (code,) = (factor.expr for factor in self.spec.factors)
        return tuple(name.removeprefix(code) for name in self.spec.column_names)

    def _failed(self, error: BaseException) -> JaxblockError:
        reason = (str(error) or type(error).__name__).splitlines()[0]
        return JaxblockError(f"{self.name} cannot be evaluated: {reason}")
