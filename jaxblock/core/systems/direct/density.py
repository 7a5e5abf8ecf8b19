"""The likelihood of a model whose plots have been sorted into independent groups of one size."""

import itertools
from collections.abc import Callable
from dataclasses import field, replace
from typing import Annotated, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.covariance.terms import Term
from jaxblock.core.covariance.total import Covariance
from jaxblock.core.linalg.arrays import STATIC, Array, Matrix, Params, Scalar, Vector, pad_to, pytree, summed
from jaxblock.core.systems.direct.factorisation import Blocks, Columns, DirectFactor, factorise, inner
from jaxblock.core.systems.protocol import Quadratic
from jaxblock.runtime.effort import Cost
from jaxblock.runtime.sizes import standard_count

CHEAP_PRODUCTS = 2e7  # multiplications: the expected information takes products of blocks for each parameter
ByGroup = Annotated[Array, "groups, plots"]


class TermLayout(NamedTuple):
    """What ZGZ' of one term is made of, apart from its parameters."""

    related: Blocks | None  # the covariance of each two plots' levels, if it is known
    levels: Annotated[Array, "memberships, groups, plots"] | None  # or else their rows in the structure; -1 for none
    columns: Columns | None  # None if the term has one variance, and any columns are part of `related`
    other_columns: Columns | None = None  # those of the second plot, if they are another membership's

    def blocks(self, term: Term, values: Vector) -> Blocks:
        related = self.related
        if related is None:
            assert term.between is not None and self.levels is not None
            between = term.between
            own = term.split(values)[1]
            pairs = ((first[..., None], second[:, None]) for first, second in itertools.product(self.levels, repeat=2))
            related = summed(((i >= 0) & (j >= 0)) * between.entries(own, i, j) for i, j in pairs)
        if self.columns is not None:
            other = self.columns if self.other_columns is None else self.other_columns
            return related * (self.columns @ term.within_matrix(values) @ other.mT)
        return related * (values[0] if term.is_component else term.within_matrix(values)[0, 0])


@pytree
class DirectDensity:
    model: Covariance  # its residual's arrays are by group, and its terms have none
    layouts: tuple[tuple[TermLayout, ...], ...]  # by term
    fixed: Columns  # X, with zeros for a column that is aliased
    is_empty: Vector  # ones for those columns
    scales: ByGroup  # one over the root of each weight; zero where there is no plot
    log_gram: Scalar  # log|X'X|
    df: Scalar
    count: Scalar
    eigenvalue: Scalar | None
    # V may be singular, as with a genomic kinship and no residual variance. P and the restricted log-determinant are
    # the same for V + XX', which is regular, and Φ is greater by the identity. It needs the plots in one group.
    singular: bool = field(metadata=STATIC)

    linear_in_values = True

    def residual_blocks(self, params: Vector) -> Blocks:
        """R, given the residual's own parameters."""
        blocks = self.model.residual.among_own_plots(params, self.scales.shape[-1])
        return blocks * self.scales[..., None] * self.scales[:, None]

    @jax.jit  # so that it is traced once, however often it is differentiated
    def values(self, params: Params) -> Blocks:
        """V, with a variance of 1 where there is no plot."""
        *of_terms, of_residual = self.model.split(params)
        absent = (self.scales == 0)[..., None] * jnp.eye(self.scales.shape[-1], dtype=params.dtype)
        terms = zip(self.layouts, self.model.terms, of_terms, strict=True)
        parts = (layout.blocks(term, own) for layouts, term, own in terms for layout in layouts)
        return sum(parts, self.residual_blocks(of_residual) + absent)

    def factorise_values(self, values: Blocks, restricted: bool) -> tuple[Scalar, DirectFactor]:
        added = None
        if self.singular and restricted:
            # Each column is given the variance at which it adds about as much as V has.
            squares = (self.fixed**2).sum((0, 1))
            added = jax.lax.stop_gradient(values[0].diagonal().mean() * (1 - self.is_empty) / (squares + self.is_empty))
            values = values + self.fixed * added @ self.fixed.mT
        factor = factorise(values, self.fixed, self.is_empty)
        factor = factor if added is None else factor._replace(surplus=factor.surplus + added)
        return factor.log_det + factor.log_det_fixed - self.log_gram if restricted else factor.log_det, factor

    def quadratic(self, values: Blocks, factor: DirectFactor, data: ByGroup) -> Scalar:
        # Factorising again costs nothing: the compiler shares the work with the log-determinant.
        return (data * self.factorise_values(values, True)[1].project(data[..., None])[..., 0]).sum()

    def is_positive_definite(self, params: Params, restricted: bool) -> bool:
        return True  # any other covariance has a Cholesky factor of NaN

    @property
    def linear(self) -> bool:
        return self.model.linear

    def linearised(self, point: Params, params: Params) -> Blocks:
        value, changes = self._tangent(point)
        return value + ((params - point) @ changes.reshape(len(point), -1)).reshape(value.shape)

    @jax.jit  # so that all programs of a fit share one trace of it
    def _tangent(self, point: Params) -> tuple[Blocks, Annotated[Array, "parameters, groups, plots, plots"]]:
        """V, and its derivative Vᵢ in each parameter."""
        units = jnp.eye(len(point), dtype=point.dtype)
        return jax.vmap(lambda unit: jax.jvp(self.values, (point,), (unit,)), out_axes=(None, 0))(units)

    def expand_quadratic(
        self, values_at: Callable[[Vector], Blocks], point: Vector, factor: DirectFactor, data: ByGroup
    ) -> Quadratic:
        """From the working variates VᵢPy."""
        projected = factor.project(data[..., None])

        variates = jnp.einsum("kgij,gj->gik", self._tangent(point)[1], projected[..., 0])
        value = (data * projected[..., 0]).sum()
        gradient = -inner(variates, projected)[:, 0]
        slope = None if self.linear else -projected * projected.mT
        return Quadratic(value, gradient, 2 * inner(variates, factor.project(variates)), slope)

    @property
    def cost(self) -> Cost:
        groups, plots, columns = self.fixed.shape[-3:]
        size = groups * plots * (plots + columns) + columns**2
        products = len(self.model.parameters) * groups * plots**3
        return Cost(size, size, is_dense=True, cheap_hessian=products <= CHEAP_PRODUCTS)

    def mean_eigenvalue(self) -> Scalar | None:
        return self.eigenvalue

    def error_floor(self, restricted: bool) -> tuple[bool, float]:
        # Beside a variance that is smaller still, the other variances leave V no digits for it.
        return True, float(np.finfo(jnp.result_type(float)).eps) ** 0.64

    def padded(self, data: ByGroup) -> tuple[Self, ByGroup]:
        """The plan has padded the groups already."""
        columns = standard_count(len(self.is_empty))
        fixed = pad_to(self.fixed, (*self.scales.shape, columns))
        is_empty = pad_to(self.is_empty, (columns,), 1)
        return replace(self, model=self.model.with_standard_axes(), fixed=fixed, is_empty=is_empty), data


@pytree
class DirectEstimator:
    density: DirectDensity
    rows: Matrix | None  # the functions; None for the working coefficients themselves
    variances_only: bool = field(default=False, metadata=STATIC)

    @property
    def cost(self) -> Cost:
        return self.density.cost

    def values(self, params: Params) -> Blocks:
        return self.density.values(params)

    def linearised(self, point: Params, params: Params) -> Blocks:
        return self.density.linearised(point, params)

    def covariance(self, values: Blocks) -> Array:
        return self.of_factor(self.density.factorise_values(values, True)[1])

    def of_factor(self, factor: DirectFactor) -> Array:
        size = len(self.density.is_empty)
        matrix = factor.covariance[:size, :size] - factor.surplus[:size] * np.eye(size, dtype=factor.covariance.dtype)
        if self.rows is None:
            return matrix
        return (self.rows @ matrix * self.rows).sum(1) if self.variances_only else self.rows @ matrix @ self.rows.T

    def padded(self) -> "DirectEstimator":
        density = self.density.padded(self.density.scales)[0]
        rows = None if self.rows is None else pad_to(self.rows, (len(self.rows), len(density.is_empty)))
        return replace(self, density=density, rows=rows)
