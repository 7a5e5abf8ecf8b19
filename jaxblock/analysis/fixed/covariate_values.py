"""The values that covariates take in adjusted means."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.argument_types import Label
from jaxblock.errors import JaxblockError, unknown_name
from jaxblock.model.formulas.variables import Variable
from jaxblock.model.specification import Specification
from jaxblock.tables.frames import as_numbers, is_numeric, positions_among

At = Mapping[str, Label | Sequence[Label]] | None
Columns = dict[Variable, np.ndarray]


def _chosen(factor: Variable, given: Any) -> np.ndarray:
    labels = list(given) if pd.api.types.is_list_like(given) else [given]
    codes = positions_among(factor.labels, labels)
    if not labels or (codes < 0).any():
        raise unknown_name(f"level of {factor.name} called", labels[codes.argmin()] if labels else "", factor.labels)
    return codes


class CovariateValues:
    """A column is at its mean over the plots, or is averaged over the values that `at` gives.

    A factor that `at` names takes those levels alone.
    One column is one variable. So a column that is also a factor takes, at each level, the value that it has there.
    With `subsets` of the plots, which are flags (subsets, plots), a column has a mean for each of them.
    """

    def __init__(self, specification: Specification, at: Mapping[str, Any], subsets: np.ndarray | None = None) -> None:
        self._frame, present = specification.frame, specification.model.present
        self._codes = {each: codes for each, codes in specification.coding.values.items() if each.levels is not None}
        numeric = [each for each in (*specification.coding.values, *specification.offsets) if each.levels is None]
        of_groups = [each for each in numeric if each.expression.shares is not None]
        columns = dict.fromkeys(name for each in numeric if each not in of_groups for name in each.expression.columns)
        if not isinstance(at, Mapping):
            raise JaxblockError('at must name its covariates, as in ⟦at={"dose": 10}⟧.')
        named = {each.name: each for each in self._codes}
        for name in at:
            if name not in columns and name not in named:
                raise unknown_name("covariate or fixed factor", name, [*columns, *named])
        self.levels = {named[name]: _chosen(named[name], given) for name, given in at.items() if name not in columns}
        at = {name: given for name, given in at.items() if name in columns}
        finest_last = sorted(self._codes, key=lambda each: len(each.labels))
        factors = {each.expression.columns[0]: each for each in finest_last if len(each.expression.columns) == 1}
        self._tied = {name: factors[name] for name in columns if name in factors}
        self._given = {name: self._checked(name, value) for name, value in at.items()}
        subsets = present[None] if subsets is None else subsets
        self.count = len(subsets)
        self._means = {name: self._mean(name, subsets) for name in columns if name not in {*self._tied, *at}}
        # Genetic groups have their mean shares among the plots.
        plots = np.maximum(subsets.sum(1, keepdims=True), 1)
        self._shares = {each: subsets @ specification.coding.values[each] / plots for each in of_groups}
        self.note = "; ".join(filter(None, (self._note(name, present) for name in self._means)))
        self.plots = present.copy()  # those at the levels that `at` leaves
        for name in self._tied.keys() & at.keys():
            levels = self._tied[name].evaluate(pd.DataFrame({name: self._given[name]}))
            self.plots &= np.isin(self._codes[self._tied[name]], levels)

    def _checked(self, name: str, value: Any) -> list[Any]:
        values = pd.Series(value if np.ndim(value) == 1 else [value])
        if values.empty or values.isna().any() or (is_numeric(self._frame[name]) and not is_numeric(values)):
            raise self._needs_value(name)
        return values.tolist()

    def _mean(self, name: str, subsets: np.ndarray) -> np.ndarray:
        if not (is_numeric(self._frame[name]) or self._frame[name].dtype.kind == "b"):
            raise self._needs_value(name)
        values = as_numbers(self._frame[name])
        used = subsets & ~np.isnan(values)
        # A subset without a value estimates no slope, so that any value serves.
        used = np.where(used.any(1, keepdims=True), used, np.isfinite(values))
        return np.where(used, values, 0).sum(1) / used.sum(1)

    def _needs_value(self, name: str) -> JaxblockError:
        return JaxblockError(f"The means need one value of {name!r}. Give it as ⟦at={{{name!r}: value}}⟧.")

    def _note(self, name: str, plots: np.ndarray) -> str:
        """emmeans takes a covariate with two values as a factor, which gives other means unless they are as common."""
        values = np.unique(as_numbers(self._frame[name])[plots])
        mean = self._means[name][0]
        values = values[~np.isnan(values)]
        if len(values) != 2 or np.isclose(mean, values.mean()):
            return ""
        return f"{name} is held at its mean, {mean:.4g}, and not averaged equally over {values[0]:g} and {values[1]:g}"

    def factors_tied_to(self, covariates: Sequence[Variable]) -> list[Variable]:
        return [self._tied[name] for name in self._columns(covariates) if name in self._tied]

    def _columns(self, covariates: Sequence[Variable]) -> dict[str, None]:
        return dict.fromkeys(
            name for each in covariates if each not in self._shares for name in each.expression.columns
        )

    def on_grid(
        self, covariates: Sequence[Variable], rows: Columns, weights: np.ndarray
    ) -> tuple[Columns, np.ndarray, Columns, np.ndarray]:
        """Rows of level codes, repeated for each given value and subset; with their weights, covariates and subsets."""
        if not covariates:
            return rows, weights, {}, np.zeros(len(weights), int)
        points = pd.DataFrame(index=np.arange(len(weights)))
        names = self._columns(covariates)
        for name in names:
            if name in self._given:
                count = len(points)
                points = points.iloc[np.repeat(np.arange(count), len(self._given[name]))].copy()
                points[name] = self._given[name] * count
                if name in self._tied:
                    factor = self._tied[name]
                    points = points[factor.evaluate(points) == rows[factor][points.index]].copy()
            elif name in self._tied:
                points[name] = self._by_level(name).loc[rows[self._tied[name]][points.index]].array
        subsets = np.repeat(np.arange(self.count), len(points))
        points = points.iloc[np.tile(np.arange(len(points)), self.count)].copy()
        for name in names.keys() & self._means.keys():
            points[name] = self._means[name][subsets]
        rows = {each: codes[points.index] for each, codes in rows.items()}
        values = {
            each: self._shares[each][subsets] if each in self._shares else each.evaluate(points) for each in covariates
        }
        return rows, weights[points.index], values, subsets

    def _by_level(self, name: str) -> pd.Series:
        column, codes = self._frame[name], self._codes[self._tied[name]]
        groups = column[codes >= 0].groupby(codes[codes >= 0])
        varies = (groups.nunique() > 1).any()
        return groups.mean() if varies and is_numeric(column) else groups.first()
