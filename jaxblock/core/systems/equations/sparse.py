"""The sparse system: the mixed model equations of pedigrees, of several traits, and of many crossed levels.

A node is the effects of one level, or one individual. With G = A ⊗ G₀ its rows are multiplied through by G₀, which
gives A⁻¹ ⊗ I + (I ⊗ G₀)C. So G₀ is never inverted, and may be singular.
"""

from dataclasses import field
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.terms import TermValues
from jaxblock.core.linalg import sparse_lu
from jaxblock.core.linalg.arrays import STATIC, Array, Matrix, Params, PerPlot, Scalar, Vector, pick, pytree, summed
from jaxblock.core.linalg.effects import times, totals
from jaxblock.core.linalg.inverses import Triangles, log_det_and_solve
from jaxblock.core.linalg.sparse_lu import Blocks, SparseFactor, added, block_product, gathered
from jaxblock.core.linalg.sparse_pattern import Schedule
from jaxblock.core.systems.equations.base import EquationsFactor, Terms, Values
from jaxblock.core.systems.equations.groups import Grouped, Plots
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.plot_plans import Constants, PlotPlan
from jaxblock.runtime.effort import Cost


@pytree
class Nodes:
    """Those of one term: its levels, or all individuals of its pedigree."""

    term: int = field(metadata=STATIC)
    of_levels: Annotated[Array, "levels"]
    diagonal: Annotated[Array, "nodes"]  # where each node's own block is stored
    cells: Annotated[Array, "entries"]  # and where each entry of the sparse inverse goes


@pytree
class SparsePlan(PlotPlan):
    in_dense: tuple[bool, ...] = field(metadata=STATIC)  # these effects fill the last nodes, column by column
    width: int = field(metadata=STATIC)  # of a node. A narrower term is padded
    buckets: tuple[Plots, ...]  # they have `pattern` nodes
    places: Annotated[Array, "plots, entries"]
    cells: tuple[Annotated[Array, "groups, reach, reach"], ...]  # where each group's cross-products go
    slots: Annotated[Array, "columns"]  # of each column of [X, Z]: its node times the width, plus its place there
    terms: tuple[Nodes, ...]
    schedule: Schedule

    def name(self, model: MixedModel) -> str:
        return "sparse"

    def build(self, model: MixedModel, constants: Constants) -> "Sparse":
        return Sparse(constants.least_squares, model.covariance, constants.log_gram, np.array(True), self)


class SparseElimination(NamedTuple):
    precisions: tuple[Array, ...]  # R⁻¹ of each group
    sparse: SparseFactor
    filled: Triangles  # of the nodes that filled in
    slopes: Matrix  # their inverse times their columns of the dense block
    incidence: Matrix  # the dense block's rows for them


@pytree
class Sparse(Grouped):
    plan: SparsePlan

    @property
    def evaluation_size(self) -> int:
        plan = self.plan
        blocks = plan.schedule.cell_count + 2 * plan.schedule.tile_rows.size + sum(each.size for each in plan.cells)
        return blocks * plan.width**2

    @property
    def cost(self) -> Cost:
        schedule, width, size = self.plan.schedule, self.plan.width, self.evaluation_size
        # Each step of a gradient may copy all blocks. Twenty copies take as long as one element's arithmetic.
        copied = len(schedule.tile_pivots) * schedule.cell_count * width**2 / 20
        return Cost(size, size + (schedule.dense * width) ** 3 / 100, copied)

    @property
    def _filled(self) -> int:
        """How many rows of the dense matrix belong to the sparse terms."""
        width = self.plan.width
        return width * (self.plan.schedule.dense + len(self.dense_columns) // -width)

    def _priors(self, terms: tuple[TermValues, ...]) -> Blocks:
        """What multiplies each node's rows. The dense block is multiplied later."""
        plan, dtype = self.plan, self.weights.dtype
        identity = jnp.eye(plan.width, dtype=dtype)
        priors = jnp.broadcast_to(identity, (plan.schedule.pivots + plan.schedule.dense + 1, *identity.shape))
        for nodes in plan.terms:
            priors = priors.at[nodes.of_levels].set(self._widened(terms[nodes.term].within), mode="promise_in_bounds")
        return priors

    def _widened(self, blocks: Blocks, diagonal: float = 0.0) -> Blocks:
        """Padded to the width of a node, with this on the rest of the diagonal."""
        padding = np.arange(self.plan.width) >= blocks.shape[-1]
        widened = jnp.pad(blocks, ((0, 0), *[(0, int(padding.sum()))] * 2))
        return widened + np.diag(diagonal * padding).astype(blocks.dtype) if diagonal else widened

    def _precision_blocks(self, terms: Terms, factors: dict[int, Matrix]) -> tuple[Scalar, Blocks]:
        """log|A ⊗ I|, and the matrix A⁻¹ ⊗ I; for a term in `factors`, with that in place of I."""
        plan, dtype = self.plan, self.weights.dtype
        log_det: Scalar = jnp.zeros((), dtype)
        blocks: Blocks = jnp.zeros((plan.schedule.cell_count, plan.width, plan.width), dtype)
        for nodes in plan.terms:
            inverse = self.model.terms[nodes.term].relationship_at(terms[nodes.term]).inverse
            assert inverse is not None
            entries = inverse.values
            log_det = log_det + plan.width * inverse.log_det
            factor = factors.get(nodes.term, jnp.eye(plan.width, dtype=dtype))
            blocks = added(blocks, nodes.cells, entries[..., None, None] * factor)
        return log_det, blocks

    def _precisions(self, residual: tuple[Array, ...]) -> tuple[Scalar, tuple[Array, ...]]:
        """log|R|, and R⁻¹ of each group."""
        log_dets, precisions = zip(*map(self._inverses, self.plan.buckets, residual), strict=True)
        return summed(log_dets), precisions

    def _with_plots(
        self, blocks: Blocks, precisions: tuple[Array, ...], left: Blocks, right: Blocks | None = None
    ) -> Blocks:
        """The blocks with C added. Each node's rows are multiplied by `left`."""
        plan = self.plan
        for bucket, cells, precision in zip(plan.buckets, plan.cells, precisions, strict=True):
            incidence = self._incidence(bucket, self.all_effects, plan.width)
            by_node = (*bucket.rows.shape, -1, plan.width)
            rows = block_product(gathered(left, bucket.pattern), jnp.moveaxis(incidence.reshape(by_node), 1, -1))
            columns = block_product(precision, incidence).reshape(by_node).swapaxes(1, 2)
            if right is not None:
                columns = block_product(columns, gathered(right, bucket.pattern))
            blocks = added(blocks, cells, block_product(rows[:, :, None], columns[:, None]))
        return blocks

    def _eliminate(self, values: Values, fixed: Vector, invert: bool) -> tuple[Scalar, SparseElimination, Matrix]:
        of_residual, precisions = self._precisions(values.residual)
        log_det, eliminated, schur = self._eliminate_given(values.terms, precisions)
        return log_det + of_residual, eliminated, schur

    def _eliminate_weighted(
        self, terms: Terms, weights: PerPlot, fixed: Vector
    ) -> tuple[Scalar, SparseElimination, Matrix]:
        """Each plot is then a group."""
        return self._eliminate_given(terms, tuple(pick(weights, each.rows)[..., None] for each in self.plan.buckets))

    def _eliminate_given(self, terms: Terms, precisions: tuple[Array, ...]) -> tuple[Scalar, SparseElimination, Matrix]:
        log_det, blocks = self._precision_blocks(terms, {})
        blocks = self._with_plots(blocks, precisions, self._priors(terms))
        of_equations, eliminated, schur = self._eliminate_blocks(blocks, precisions)
        return log_det + of_equations, eliminated, schur

    def _eliminate_blocks(
        self, blocks: Blocks, precisions: tuple[Array, ...]
    ) -> tuple[Scalar, SparseElimination, Matrix]:
        pivots, entries, matrix = sparse_lu.eliminate(self.plan.schedule, blocks)
        of_pivots, factor = sparse_lu.factor_of(self.plan.schedule, pivots, entries)
        own = slice(self._filled)
        kept = slice(self._filled, self._filled + len(self.dense_columns))
        of_filled, slopes, triangles = log_det_and_solve(matrix[own, own], matrix[own, kept])
        eliminated = SparseElimination(precisions, factor, triangles, slopes, matrix[kept, own])
        return of_pivots + of_filled, eliminated, matrix[kept, kept] - matrix[kept, own] @ slopes

    def factorise_values(
        self, values: Values, restricted: bool, invert: bool = False
    ) -> tuple[Scalar, EquationsFactor]:
        return _factorise(self, values, restricted, invert)

    def project(self, values: Values, factor: EquationsFactor, vector: PerPlot) -> PerPlot:
        precisions = factor.groups.precisions
        solution = self.solution(
            values.terms, factor, totals(self.all_effects, self._residual_times(precisions, vector))
        )
        return self._residual_times(precisions, vector - times(self.all_effects, solution))

    @jax.jit  # so that it is traced once
    def solution(self, terms: Terms, factor: EquationsFactor, sums: Vector) -> Vector:
        plan = self.plan
        eliminated = factor.groups
        priors = self._priors(terms)
        right = added(jnp.zeros(len(priors) * plan.width, sums.dtype), plan.slots, sums).reshape(-1, plan.width, 1)
        sparse, rest = sparse_lu.forward(plan.schedule, eliminated.sparse, block_product(priors, right)[..., 0])
        filled, dense, padding = jnp.split(rest.ravel(), [self._filled, self._filled + len(self.dense_columns)])
        filled = jnp.asarray(eliminated.filled.solve(filled[:, None]))[:, 0]
        solved = self._solve_dense(terms, factor, dense - eliminated.incidence @ filled)
        rest = jnp.concatenate([filled - eliminated.slopes @ solved, solved, 0 * padding]).reshape(rest.shape)
        return gathered(sparse_lu.backward(plan.schedule, eliminated.sparse, sparse, rest).ravel(), plan.slots)

    def _negative_in_groups(self, values: Values, roots: Terms, signs: Terms, fixed: Vector) -> Scalar:
        """The symmetric equations have the inertia of their pivots."""
        factors = {nodes.term: self._widened(signs[nodes.term].within[:1], 1.0)[0] for nodes in self.plan.terms}
        scales = self._priors(roots)
        precisions = self._precisions(values.residual)[1]
        blocks = self._with_plots(self._precision_blocks(values.terms, factors)[1], precisions, scales, scales)
        pivots, _, matrix = sparse_lu.eliminate(self.plan.schedule, blocks)
        parts = [pivots, matrix[: self._filled, : self._filled]]
        found = sum((jnp.linalg.eigvalsh(each) < 0).sum() for each in parts if each.size)
        counts = (
            (jnp.linalg.eigvalsh(factors[nodes.term]) < 0).sum() * len(nodes.diagonal) for nodes in self.plan.terms
        )
        return found - summed(counts)

    def error_blocks(self, params: Params, term: int) -> Array:
        """The diagonal blocks of the inverse of the equations: the gradient of their log-determinant there."""
        values = self.values(params)
        (nodes,) = (each for each in self.plan.terms if each.term == term)
        within = values.terms[term].within[0]
        priors = self._priors(values.terms)
        precisions = self._precisions(values.residual)[1]
        blocks = self._with_plots(self._precision_blocks(values.terms, {})[1], precisions, priors)

        def log_det(extra: Blocks) -> Scalar:
            changed = added(blocks, nodes.diagonal, self._widened(block_product(within, extra)))
            of_sparse, _, schur = self._eliminate_blocks(changed, precisions)
            return of_sparse + self.factorise_dense(values, self.least_squares.active, schur, False)[0]

        return jax.grad(log_det)(jnp.zeros((self.model.terms[term].relationship.size, *within.shape), within.dtype))


# Traced once, however often a program needs it.
_factorise = jax.jit(Grouped.factorise_values, static_argnums=(2, 3))
