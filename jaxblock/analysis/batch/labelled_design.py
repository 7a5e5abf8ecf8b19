"""What the means and the tests are, on those plots of a design that a row of a batch has."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxblock.analysis.batch.wanted import COEFFICIENTS, RequestedTerms
from jaxblock.analysis.fixed.linear import Functions
from jaxblock.analysis.fixed.means import adjusted_means
from jaxblock.core.inference.estimability import is_estimable, undetermined_part
from jaxblock.core.inference.tables import LinearFunctions
from jaxblock.core.linalg.effects import Effect, cross
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.errors import JaxblockError, collecting
from jaxblock.model.design import Design, model_of
from jaxblock.model.formulas.coding import every_cell
from jaxblock.model.specification import Specification
from jaxblock.tables.frames import positions_among


class Headings(NamedTuple):
    """What the tables of a whole batch have room for."""

    means: dict[str, pd.Index]  # the levels, by term
    tests: dict[Any, int]  # the most degrees of freedom, by term


def specification_of(design: Design, index: int) -> Specification:
    with collecting():  # the design gave its warnings when it was made
        found = design._labelled and design._labelled[index]
    if not found:
        raise JaxblockError("This design has lost its labels in a JAX transformation. Give the one that you made.")
    return found


def _levels(labels: pd.DataFrame) -> pd.Index:
    return pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])


def _means(specification: Specification, term: str, subsets: np.ndarray | None) -> tuple[pd.Index, Functions]:
    if term != COEFFICIENTS:
        found = adjusted_means(specification, term, None, None, subsets)
        return _levels(found.labels), found.functions
    fixed, names = specification.model.fixed, pd.Index(specification.coding.column_names())
    rows = fixed.working_weights(sparse.eye_array(len(names), format="csr"))
    functions = Functions(rows, 1.0 * (fixed.order < 0)[:, None], np.zeros(len(names)))
    return names, functions.subset(np.tile(np.arange(len(names)), 1 if subsets is None else len(subsets)))


class LabelledDesign:
    """One design of a batch. The batch may hold it in other working columns than its `specification` has."""

    def __init__(self, design: Design, index: int, wanted: RequestedTerms) -> None:
        self.specification = specification_of(design, index)
        self._wanted = wanted
        self.present = np.asarray(self.specification.model.present)
        self._effects = [
            self._own(each, model_of(design).present.ndim > 1, index) for each in model_of(design).fixed.effects
        ]
        self._has_same_columns = model_of(design).fixed is self.specification.model.fixed

    def _own(self, effect: Effect, is_stacked: bool, index: int) -> Effect:
        plots = slice(len(self.specification.model.fixed.effects[0].codes))
        rows = (index, plots) if is_stacked else (plots,)
        return Effect(effect.codes[rows], None if effect.values is None else effect.values[rows], effect.levels)

    @property
    def has_covariates(self) -> bool:
        """Whether some mean depends on the average of a column over the plots."""
        variables = (*self.specification.coding.values, *self.specification.offsets)
        return bool(self._wanted.means) and any(each.levels is None for each in variables)

    def headings(self, strict: bool) -> Headings:
        """Only if it is `strict` is it an error to ask for the test of a term that this design lacks."""
        specification = self.specification
        means = {term: _levels(adjusted_means(specification, term, None, None).labels) for term in self._wanted.means}
        if self._wanted.coefficients:
            means[COEFFICIENTS] = pd.Index(specification.coding.column_names())
        tests = self._wanted.tests(specification, specification.model.least_squares(), strict)
        return Headings(means, {term: len(rows) for term, rows in tests.items()})

    def least_squares(self) -> LeastSquares:
        """In the columns of the batch."""
        return LeastSquares.build(self._effects, 1.0 * self.specification.model.on_rows().present)

    def cells(self) -> sparse.csr_array:
        """Flags (plots, cells of all fixed terms)."""
        coding = self.specification.coding
        plots = np.arange(len(self.present))
        blocks = [sparse.csr_array(self.present[:, None].astype(np.float32))]
        for term in coding.terms:
            effect = every_cell(tuple(term.factors), coding.values, self.present)[1]
            used = effect.codes >= 0
            ones = np.ones(used.sum(), np.float32)
            blocks.append(sparse.csr_array((ones, (plots[used], effect.codes[used])), (len(plots), effect.levels)))
        return sparse.hstack(blocks, format="csr")

    def functions(
        self, headings: Headings, plots: np.ndarray, subsets: np.ndarray | None = None
    ) -> tuple[LinearFunctions, int]:
        """As a `Fit` of these plots defines them, and the rank of its fixed effects.

        Each array has a leading axis. The means have an entry there for each of the `subsets`: see `adjusted_means`.
        """
        kept = replace(self.specification, model=self.specification.model.keeping(plots))
        least_squares = kept.model.least_squares()
        count = 1 if subsets is None else len(subsets)
        columns = sum(effect.size for effect in self._effects)

        def in_batch_columns(rows: np.ndarray) -> np.ndarray:
            if self._has_same_columns:
                return rows
            return rows @ least_squares.solve(cross(least_squares.effects, self._effects, least_squares.weights))

        means, offsets = [], []
        for term, levels in headings.means.items():
            labels, functions = _means(kept, term, subsets)
            rows, estimable = functions.rows.toarray(), functions.estimable
            if not least_squares.active.all():
                estimable = estimable & is_estimable(undetermined_part(least_squares, rows))
            places = positions_among(levels, labels[: len(rows) // count])
            means.append(_placed(in_batch_columns(rows), places, (count, len(levels), columns), 0))
            offset = np.where(estimable, functions.offset, np.nan)
            offsets.append(_placed(offset, places, (count, len(levels)), np.nan))
        tests = []
        hypotheses = self._wanted.tests(kept, least_squares)
        for term, order in headings.tests.items():
            rows = in_batch_columns(hypotheses[term]) if term in hypotheses else np.zeros((0, columns))
            tests.append(_placed(rows, np.arange(len(rows)), (1, max(order, 1), columns), 0))
        return LinearFunctions(tuple(means), tuple(offsets), tuple(tests)), int(least_squares.active.sum())


def _placed(values: np.ndarray, places: np.ndarray, shape: tuple[int, ...], fill: float) -> np.ndarray:
    """In those places along the second axis. A place of -1 is left out."""
    table = np.full(shape, float(fill))
    table[:, places[places >= 0]] = values.reshape(shape[0], len(places), *shape[2:])[:, places >= 0]
    return table
