"""Kenward and Roger's (1997) and Satterthwaite's allowance for estimated variances.

Both need the covariance Φ(θ) of the GLS estimates, and its derivatives along the columns of a root of the covariance W
of θ̂. Their sums over Wᵢⱼ are then plain sums over those columns. All of this maps over replicates. Nothing is n × n.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxblock.core.linalg.arrays import Array, map_in_batches, namespace, positive_or_one, rank_tolerance
from jaxblock.core.systems.protocol import Estimator
from jaxblock.errors import JaxblockError, unknown_name

METHODS_OF_DF = ("kenward-roger", "satterthwaite", "asymptotic", "pbkrtest")
ADJUSTED = ("kenward-roger", "pbkrtest")


def method_of_df(ddf: str | None, method: str, generalised: bool = False) -> str:
    if generalised and ddf in METHODS_OF_DF and ddf != "asymptotic":
        raise JaxblockError(
            f"The {ddf} degrees of freedom rest on Gaussian errors, so a generalised model has Wald's z and χ² tests. "
            'Leave out ⟦ddf=⟧. In a small trial, test a term with ⟦anova(test="lrt")‖--anova --test lrt⟧.'
        )
    if generalised and ddf is None:
        return "asymptotic"
    if ddf is None:
        return "satterthwaite" if method == "ml" else "kenward-roger"
    if ddf not in METHODS_OF_DF:
        raise unknown_name("ddf", ddf, METHODS_OF_DF)
    if ddf in ADJUSTED and method == "ml":
        raise JaxblockError('The Kenward-Roger method needs a REML fit. Refit by REML, or pass ⟦ddf="satterthwaite"⟧.')
    return ddf


class Uncertainty(NamedTuple):
    """Of some linear functions of the fixed effects: matrices (m, m), or only their diagonals (m,)."""

    covariance: Array  # Φ
    adjusted: Array  # Kenward and Roger's Φ_A, or Φ again
    slopes: Array  # (directions, ...)

    @classmethod
    def asymptotic(cls, covariance: Array) -> "Uncertainty":
        """With no allowance for estimated parameters."""
        return cls(covariance, covariance, np.zeros((0, *covariance.shape), covariance.dtype))

    def map(self, linear: Callable[[Array], Array]) -> "Uncertainty":
        """`linear` acts on the last axes."""
        return Uncertainty(*map(linear, self))

    def matrices_of(self, rows: Array) -> "Uncertainty":
        return self.map(lambda each: rows @ each @ rows.T)

    def variances_of(self, rows: Array) -> "Uncertainty":
        return self.map(lambda each: (rows @ each * rows).sum(-1))


def uncertainty(estimator: Estimator, params: Array, root: Array, adjust: bool) -> Uncertainty:
    """Φ_A = Φ - Σ Wᵢⱼ ∂²Φ/∂θᵢ∂θⱼ with V linearised.

    That is Kenward and Roger's Φ + 2Λ, without the term that depends on how V is parametrised.
    """

    def covariance_at(point: Array) -> Array:
        return estimator.covariance(estimator.linearised(params, point))

    def along(direction: Array) -> tuple[Array, Array]:
        def slope(point: Array) -> Array:
            return jax.jvp(covariance_at, (point,), (direction,))[1]

        return jax.jvp(slope, (params,), (direction,)) if adjust else (slope(params), 0 * params[0])

    covariance = estimator.covariance(estimator.values(params))
    slopes, curvatures = map_in_batches(along, root.T, 4 * estimator.cost.size)
    return Uncertainty(covariance, covariance - curvatures.sum(0), slopes)


def degrees_of_freedom(variances: Uncertainty) -> Array:
    """For single functions, given the diagonals: 2 v² / var(v̂). Both methods reduce to this."""
    xp = namespace(variances)
    spread = ((variances.slopes / positive_or_one(variances.covariance)) ** 2).sum(0)
    return xp.where(spread > 0, 2 / positive_or_one(spread), np.inf)


def errors_and_df(variances: Uncertainty, negligible: Array | None) -> tuple[Array, Array]:
    """For single functions. Both are NaN where the variance is `negligible`: see `Inference.negligible_variance`."""
    xp = namespace(variances)
    errors = xp.sqrt(xp.maximum(variances.adjusted, 0))
    df = degrees_of_freedom(variances)
    if negligible is None:
        return errors, df
    degenerate = (variances.covariance <= negligible) & (negligible > 0)
    return xp.where(degenerate, np.nan, errors), xp.where(degenerate, np.nan, df)


def kenward_roger_scaling(order: int | Array, traces_squared: Array, squares_traced: Array) -> tuple[Array, Array]:
    """The factor λ on F and its denominator degrees of freedom, from A₁ = Σ (tr M)² and A₂ = Σ tr M², M = Φ⁻¹ ∂Φ."""
    xp = namespace(traces_squared, squares_traced)
    q = order
    known = squares_traced <= 0
    # With one error stratum the test is exact, and the general formula is 0/0 at 2 or 4 degrees of freedom.
    exact = xp.abs(traces_squared - q * squares_traced) <= rank_tolerance(squares_traced) ** 0.8 * traces_squared
    a1, a2 = xp.where(exact, 0.01, traces_squared), xp.where(exact, 0.01, squares_traced)
    b = (a1 + 6 * a2) / (2 * q)
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = (each / (3 * q + 2 * (1 - g)) for each in (g, q - g, q + 2 - g))
    inverse_mean = 1 - a2 / q  # 1 / E* of Kenward and Roger
    rho = (1 + c1 * b) / (1 - c3 * b) * (inverse_mean / (1 - c2 * b)) ** 2 / q
    df = 4 + (q + 2) / (q * rho - 1)
    scale = df * inverse_mean / (df - 2)
    exact_df = xp.where(known, np.inf, 2 * q / xp.where(known, 1, squares_traced))
    valid = (df > 0) & (scale > 0)
    return xp.where(exact, 1, xp.where(valid, scale, np.nan)), xp.where(exact, exact_df, xp.where(valid, df, np.nan))


def kenward_roger_test(estimates: Array, found: Uncertainty, order: int | Array | None = None) -> tuple[Array, Array]:
    """F and its denominator degrees of freedom, for the hypothesis that the functions are all zero.

    `estimates` is (m,), or (sets, m). The functions are linearly independent, and if `found` holds diagonals they are
    uncorrelated too. `order` counts those that are tested, if the others are zero and have no slope.
    """
    xp = namespace(estimates, found)
    order = estimates.shape[-1] if order is None else order
    if found.covariance.ndim == 1:
        relative = found.slopes / found.covariance
        traces = relative.sum(-1)
        squares_traced = (relative**2).sum()
        wald = (estimates**2 / found.adjusted).sum(-1)
    else:
        relative = _solved(found.covariance, xp.eye(len(found.covariance), dtype=found.covariance.dtype)) @ found.slopes
        traces = xp.trace(relative, axis1=-2, axis2=-1)
        squares_traced = (relative * relative.mT).sum()
        wald = (estimates.T * _solved(found.adjusted, estimates.T)).sum(0)
    scale, df = kenward_roger_scaling(order, (traces**2).sum(), squares_traced)
    return scale * wald / order, df


def _solved(covariance: Array, right: Array) -> Array:
    """JAX's LU factorisation turns its pivots into an order by a loop, which takes longer than the arithmetic."""
    if namespace(covariance, right) is np:
        return np.linalg.solve(covariance, right)
    return jax.scipy.linalg.cho_solve((jax.numpy.linalg.cholesky(covariance), True), right)


def satterthwaite_test(
    estimates: Array, matrices: Uncertainty, order: int | Array | None = None
) -> tuple[Array, Array]:
    """The same by Fai and Cornelius's rule: F matches the mean of a sum of independent squared t's."""
    xp = namespace(estimates, matrices)
    order = len(estimates) if order is None else order
    variances, vectors = xp.linalg.eigh(matrices.covariance)
    dfs = degrees_of_freedom(matrices.map(lambda each: (vectors * (each @ vectors)).sum(-2)))
    beyond_order = (2 / (xp.where(dfs > 2, dfs, 3) - 2)).sum()  # E(Σ t²) less the number of terms
    df = xp.where(beyond_order > 0, 2 + 2 * order / positive_or_one(beyond_order), np.inf)
    statistic = ((estimates @ vectors) ** 2 / variances).sum() / order
    has_mean = (dfs > 2).all()
    return statistic, xp.where(has_mean, df, dfs.min())


def f_statistic(
    estimates: Array, matrices: Uncertainty, ddf: str, negligible: Array | None, is_tested: Array | None = None
) -> tuple[Array, Array]:
    """F and its denominator degrees of freedom, by that method. NaN if some combination has a `negligible` variance.

    A function of which `is_tested` is false is padding: its estimate and its variance are zero.
    """
    xp = namespace(estimates, matrices)
    test = kenward_roger_test if ddf in ADJUSTED else satterthwaite_test
    order = None if is_tested is None else is_tested.sum().astype(estimates.dtype)
    if is_tested is not None:
        # A variance above every eigenvalue, so that no eigenvector mixes the padding with the rest.
        padding = xp.diag(~is_tested * 2 * xp.trace(matrices.covariance))
        matrices = matrices._replace(covariance=matrices.covariance + padding, adjusted=matrices.adjusted + padding)
    if negligible is None:
        return test(estimates, matrices, order)
    degenerate = (negligible > 0) & (xp.linalg.eigvalsh(matrices.covariance)[0] <= negligible)
    identity = xp.eye(len(estimates), dtype=estimates.dtype)
    statistic, df = test(estimates, matrices.map(lambda each: xp.where(degenerate, identity, each)), order)
    return xp.where(degenerate, np.nan, statistic), xp.where(degenerate, np.nan, df)
