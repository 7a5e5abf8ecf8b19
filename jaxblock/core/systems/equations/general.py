"""The general system: any differentiable V(θ), as dense matrices for independent groups of plots."""

from dataclasses import field
from typing import Annotated

import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.terms import Term, TermValues
from jaxblock.core.linalg.arrays import (
    STATIC,
    Array,
    Matrix,
    PerPlot,
    Scalar,
    Vector,
    pytree,
)
from jaxblock.core.linalg.effects import times, totals
from jaxblock.core.systems.equations.base import EquationsFactor, Values, add_blocks
from jaxblock.core.systems.equations.groups import Grouped, Plots
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.plot_plans import Constants, PlotPlan


@pytree
class GeneralPlan(PlotPlan):
    """The dense block holds the fixed effects and the random terms that cross groups. The others are part of R."""

    in_dense: tuple[bool, ...] = field(metadata=STATIC)
    buckets: tuple[Plots, ...]
    places: Annotated[Array, "plots, entries"]  # where each of a plot's dense columns stands in its group's `pattern`

    def name(self, model: MixedModel) -> str:
        return "general"

    def build(self, model: MixedModel, constants: Constants) -> "General":
        return General(constants.least_squares, model.covariance, constants.log_gram, np.array(True), self)


@pytree
class General(Grouped):
    plan: GeneralPlan

    @property
    def evaluation_size(self) -> int:
        groups = sum(len(each.rows) * (each.rows.shape[1] + each.pattern.shape[1]) ** 2 for each in self.plan.buckets)
        return groups + len(self.dense_columns) ** 2

    def _covariances(self, values: Values) -> list[Array]:
        """For each bucket, the covariance within its groups."""
        crossing, found = self.plan.in_dense[len(self.least_squares.effects) :], []
        for bucket, matrices in zip(self.plan.buckets, values.residual, strict=True):
            for term, value, crosses in zip(self.model.terms, values.terms, crossing, strict=True):
                if not crosses:
                    matrices = matrices + _among_rows(term, value, self._inside(bucket))
            found.append(matrices)
        return found

    def _eliminate(self, values: Values, fixed: Vector, invert: bool) -> tuple[Scalar, tuple[Array, ...], Matrix]:
        size = len(self.dense_columns)
        dtype = self.weights.dtype
        log_det = jnp.zeros((), dtype)
        inverses = []
        schur = jnp.zeros((size, size), dtype)
        for bucket, matrices in zip(self.plan.buckets, self._covariances(values), strict=True):
            of_bucket, inverse = self._inverses(bucket, matrices)
            inverses.append(inverse)
            incidence = self._incidence(bucket, self.dense_effects)
            schur = jnp.asarray(add_blocks(schur, bucket.pattern, incidence.mT @ inverses[-1] @ incidence))
            log_det += of_bucket
        return log_det, tuple(inverses), schur

    def project(self, values: Values, factor: EquationsFactor, vector: PerPlot) -> PerPlot:
        sums = totals(self.dense_effects, self._residual_times(factor.groups, vector))
        fitted = times(self.dense_effects, self._solve_dense(values.terms, factor, sums))
        return self._residual_times(factor.groups, vector - fitted)


def _among_rows(term: Term, values: TermValues, rows: Array) -> Array:
    """Z G Z' within groups of rows, for a term with one level in each row."""
    codes = jnp.asarray(term.effect.codes)[rows]
    first, second = codes[:, :, None], codes[:, None, :]
    related = first == second if values.between is None else jnp.asarray(values.between)[first, second]
    if term.effect.values is None:
        within = values.within[codes, 0]
    else:
        columns = jnp.asarray(term.effect.values)[rows]
        within = jnp.einsum("gmi,gmij->gmj", columns, values.within[codes]) @ columns.mT
    matrices = related * ((first >= 0) & (second >= 0)) * within
    return matrices if values.changes is None else matrices - _among_rows(term, values.changes, rows)
