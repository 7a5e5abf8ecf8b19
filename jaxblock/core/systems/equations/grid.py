"""The general system for residuals that are separable on a grid, such as AR1 × AR1. It forms no matrix of the plots.

A hole in a field gets an indicator covariate, which leaves the likelihood of the other plots as it is.
"""

import math
from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import (
    STATIC,
    Array,
    Matrix,
    Params,
    PerPlot,
    Scalar,
    Vector,
    by_row,
    pieces,
    positive_or_one,
    pytree,
    summed,
    take,
)
from jaxblock.core.linalg.autodiff import first_order
from jaxblock.core.linalg.effects import times, totals
from jaxblock.core.linalg.inverses import log_det_and_inverse, symmetric_root
from jaxblock.core.systems.equations.base import EquationsFactor, Values
from jaxblock.core.systems.equations.fields import FieldCovariance, Fields
from jaxblock.core.systems.equations.system import EquationsSystem
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.plot_plans import Constants, PlotPlan
from jaxblock.runtime.effort import Cost
from jaxblock.runtime.sizes import next_multiple

FEW_PLOTS = 2000
ELEMENTS_AT_ONCE = 2**21  # cells times columns


@pytree
class GridPlan(PlotPlan):
    """The cells of all fields are numbered in one run. Every effect is in the dense block."""

    in_dense: tuple[bool, ...] = field(metadata=STATIC)
    fields: tuple[Fields, ...]  # for each residual model
    cells: PerPlot  # of each row, or -1 for one that is left out
    holes: int = field(metadata=STATIC)  # the most that there is room for

    def name(self, model: MixedModel) -> str:
        return "general"

    def build(self, model: MixedModel, constants: Constants) -> "GridEquations":
        return GridEquations(constants.least_squares, model.covariance, constants.log_gram, np.array(True), self)

    def with_holes(self, count: int) -> Self:
        return replace(self, holes=next_multiple(self.holes + count, 8))


class Residuals(NamedTuple):
    """R(at); or with a `step`, the tangent R(at) + R'(at) step, of which two derivatives are taken at a step of 0."""

    at: Vector
    step: Vector | None = None


@pytree
class GridEquations(EquationsSystem):
    plan: GridPlan

    @property
    def linear_in_values(self) -> bool:
        return False

    @property
    def _cell_count(self) -> int:
        return sum(each.plots.size for each in self.plan.fields)

    @property
    def evaluation_size(self) -> int:
        columns = len(self.dense_columns) + self.plan.holes
        return columns**2 + self._cell_count * (4 + min(columns, ELEMENTS_AT_ONCE // self._cell_count))

    @property
    def cost(self) -> Cost:
        """Its work is in XLA's own loops and not in BLAS, so optimising them pays from about 2,000 plots."""
        usual = super().cost
        return usual._replace(work=max(usual.work, 150 * self._cell_count))

    def _residual_values(self, params: Vector) -> Residuals:
        return Residuals(params)

    def _linearised_residual(self, point: Vector, params: Vector) -> Residuals:
        return Residuals(point, params - point)

    # Between plots and cells. Weights scale the rows, so that the cells have the unweighted R.

    def _roots(self, power: float) -> PerPlot:
        weights = self.weights
        return (weights > 0) * positive_or_one(weights) ** power

    def _to_cells(self, rows: Matrix, power: float = 0.5) -> Matrix:
        plots = jnp.concatenate([each.plots.ravel() for each in self.plan.fields])
        return take(by_row(self._roots(power), rows), plots)

    def _to_plots(self, cells: Matrix, power: float = 0.5) -> Matrix:
        return by_row(self._roots(power), cells[self.plan.cells])

    @jax.jit
    def _holes(self) -> tuple[Vector, Scalar]:
        """The cell of each hole, padded with -1; and whether there was room for all."""
        inside = jnp.concatenate([each.inside.ravel() for each in self.plan.fields])
        empty = inside & (self._to_cells(jnp.ones_like(self.weights)) == 0)
        return jnp.nonzero(empty, size=self.plan.holes, fill_value=-1)[0], empty.sum() <= self.plan.holes

    def _at_holes(self, holes: Vector, rows: Matrix) -> Matrix:
        cells = jnp.zeros((self._cell_count, rows.shape[1]), rows.dtype)
        return cells.at[holes].add(by_row(holes >= 0, rows))

    # R on the cells.

    def _each(self, method: Callable[..., Any], params: Vector, *arguments: list[Any]) -> list[Any]:
        residual = self.model.residual
        parts = zip(self.plan.fields, residual.models, residual.split(params), *arguments, strict=True)
        return [fields.map(method, model, own, *rest) for fields, model, own, *rest in parts]

    def _apply(self, method: Callable[..., Array], params: Vector, cells: Matrix, *before: list[Any]) -> Matrix:
        shapes = [each.plots for each in self.plan.fields]
        parts = pieces(cells, [each.size for each in shapes])
        shaped = [part.reshape(*each.shape, -1) for part, each in zip(parts, shapes, strict=True)]
        return jnp.concatenate(
            [each.reshape(-1, cells.shape[1]) for each in self._each(method, params, *before, shaped)]
        )

    def _change(self, residual: Residuals, cells: Matrix) -> Matrix:
        """R'(at) step, times the cells."""
        return jax.jvp(lambda at: self._apply(FieldCovariance.times, at, cells), (residual.at,), (residual.step,))[1]

    def _divider(self, residual: Residuals) -> Callable[[Matrix], Matrix]:
        inverses = self._each(FieldCovariance.inverse, residual.at)

        def divide(cells: Matrix) -> Matrix:
            return self._apply(FieldCovariance.divide, residual.at, cells, inverses)

        def by_series(cells: Matrix) -> Matrix:
            """(R + D)⁻¹ = R⁻¹ - R⁻¹DR⁻¹ + R⁻¹DR⁻¹DR⁻¹, to the second order."""
            return divide(cells - self._change(residual, divide(cells - self._change(residual, divide(cells)))))

        return divide if residual.step is None else by_series

    def _log_det(self, residual: Residuals) -> Scalar:
        at, step = residual
        if step is None:
            return summed(each.sum() for each in self._each(FieldCovariance.log_det, at))

        def trace(params: Vector) -> Scalar:
            parts = zip(self.plan.fields, self.model.residual.models, self.model.residual.split(params), strict=True)
            others = [fields.own(model, own) for fields, model, own in parts]
            return summed(each.sum() for each in self._each(FieldCovariance.trace_with, at, others))

        # The curvature of R adds tr(R⁻¹R'') to the Hessian of log|R|. That part is taken out again.
        moved = at + step
        log_det = self._log_det(Residuals(moved))
        return log_det - (trace(moved) - first_order(trace, at, moved))

    @jax.jit
    def _residual_times(self, residual: Residuals, vector: PerPlot) -> PerPlot:
        cells = self._to_cells(vector[:, None], -0.5)
        product = self._apply(FieldCovariance.times, residual.at, cells)
        if residual.step is not None:
            product = product + self._change(residual, cells)
        return self._to_plots(product, -0.5)[:, 0]

    # The equations.

    def _by_columns(self, function: Callable[[Matrix], Array], size: int) -> Array:
        """`function` of a few columns of the identity at a time, stacked. A gradient computes each part again."""
        count = math.ceil(size * self._cell_count / ELEMENTS_AT_ONCE)
        width = math.ceil(size / count)
        dtype = self.weights.dtype
        if count == 1:
            return function(jnp.eye(size, dtype=dtype))[None]

        def part(first: Scalar) -> Array:
            return function((jnp.arange(size)[:, None] == first + jnp.arange(width)).astype(dtype))

        return jax.lax.map(jax.checkpoint(part), jnp.arange(0, size, width))

    def _eliminate(self, values: Values, fixed: Vector, invert: bool) -> tuple[Scalar, Matrix, Matrix]:
        holes, enough = self._holes()
        size = len(self.dense_columns)
        divide = self._divider(values.residual)
        order = size + len(holes)

        def cross_products(units: Matrix) -> Matrix:
            columns = self._to_cells(times(self.all_effects, units[:size])) + self._at_holes(holes, units[size:])
            divided = divide(columns)
            return jnp.concatenate([totals(self.all_effects, self._to_plots(divided)), take(divided, holes)])

        gram = jnp.moveaxis(self._by_columns(cross_products, order), 0, 1).reshape(order, -1)[:, :order]
        log_det = self._log_det(values.residual) - jnp.log(self._roots(1) + (self.weights <= 0)).sum()
        log_det = jnp.where(enough, log_det, jnp.nan)
        if not len(holes):
            return log_det, gram[:0, :0], gram
        of_holes, inverse = log_det_and_inverse(gram[size:, size:] + jnp.diag(holes < 0))
        return log_det + of_holes, inverse, gram[:size, :size] - gram[:size, size:] @ inverse @ gram[size:, :size]

    def _plot_divider(self, values: Values, factor: EquationsFactor) -> Callable[[Matrix], Matrix]:
        """R⁻¹ among the plots that are there."""
        divide = self._divider(Residuals(values.residual.at))
        holes = self._holes()[0]

        def among_plots(rows: Matrix) -> Matrix:
            divided = divide(self._to_cells(rows))
            if len(holes):
                divided -= divide(self._at_holes(holes, factor.groups @ take(divided, holes)))
            return self._to_plots(divided)

        return among_plots

    @jax.jit
    def project(self, values: Values, factor: EquationsFactor, vector: PerPlot) -> PerPlot:
        divide = self._plot_divider(values, factor)
        solution = self._solve_dense(values.terms, factor, totals(self.all_effects, divide(vector[:, None])[:, 0]))
        return divide((vector - times(self.all_effects, solution))[:, None])[:, 0]

    def _diagonal(self, product: Callable[[Matrix], Matrix], middle: Matrix) -> PerPlot:
        """The diagonal of A M A', given the product with A."""

        def of_columns(units: Matrix) -> PerPlot:
            return (product(units) * product(middle @ units)).sum(1)

        return self._by_columns(of_columns, len(middle)).sum(0)

    def residual_variances(self, params: Params) -> PerPlot:
        values = self.values(params)
        inverse = self.factorise_values(values, True, invert=True)[1].inverse

        own = self._to_plots(
            jnp.concatenate([each.ravel() for each in self._each(FieldCovariance.diagonal, values.residual.at)]), -1
        )
        return own - self._diagonal(lambda units: times(self.all_effects, units), inverse)

    def precision_diagonal(self, params: Params) -> PerPlot:
        values = self.values(params)
        holes = self._holes()[0]
        factor = self.factorise_values(values, True, invert=True)[1]
        at = values.residual.at
        divide = self._divider(values.residual)
        among_plots = self._plot_divider(values, factor)
        own = self._to_plots(
            jnp.concatenate([each.ravel() for each in self._each(FieldCovariance.precision_diagonal, at)]), 1
        )
        if len(holes):
            own -= self._diagonal(lambda units: self._to_plots(divide(self._at_holes(holes, units))), factor.groups)
        return own - self._diagonal(lambda units: among_plots(times(self.all_effects, units)), factor.inverse)

    def draw_residuals(self, params: Vector, noise: Callable[[int], Vector]) -> PerPlot:
        """A large trial is drawn as whole fields, of which the holes are left out."""
        rows = len(self.plan.cells)
        if rows <= FEW_PLOTS:
            # The symmetric root among the plots themselves, so that a key gives the same draws on every system.
            units = self._roots(-0.5)
            matrix = self.model.residual.among(params, jnp.arange(rows)) * units * units[:, None]
            return symmetric_root(matrix + jnp.diag(units == 0)) @ noise(rows)
        plots = jnp.concatenate([each.plots.ravel() for each in self.plan.fields])
        empty = plots == rows
        draws = noise(rows + len(plots))[jnp.where(empty, rows + jnp.arange(len(plots)), plots)]
        return self._to_plots(self._apply(FieldCovariance.root_times, params, draws[:, None]), -0.5)[:, 0]
