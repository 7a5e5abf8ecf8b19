"""Henderson's (1953) methods 1 and 3, as restated in sections IV.C, IV.D.3 and V.B of Basson (1965)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxblock.core.linalg.arrays import Array, namespace, positive_or_one, rank_tolerance
from jaxblock.core.linalg.least_squares import LeastSquares
from jaxblock.core.moments.error_contrasts import Contrasts, require_components
from jaxblock.core.moments.quadratic_forms import MomentEquations, basis, compiled_estimate, eliminating
from jaxblock.core.systems.choice import decomposed
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System
from jaxblock.errors import JaxblockError, listing
from jaxblock.runtime.numerics import standard_numerics

METHOD_1, METHOD_3 = "Henderson's method 1", "Henderson's method 3"


def _containment(loadings: list[Array]) -> Array:
    """Entry (i, j): whether term i spans term j, as a:b spans a. Found from ranks, so labels do not matter."""
    xp = namespace(loadings)
    count = len(loadings)
    if count <= 1:
        return np.ones((count, count), bool)
    rows = []
    for known in map(basis, loadings):
        missed = [((part - known @ (known.T @ part)) ** 2).sum() for part in loadings]
        squares = xp.stack([(part**2).sum() for part in loadings])
        rows.append(xp.stack(missed) <= rank_tolerance(known) * squares)
    return xp.stack(rows) | np.eye(count, dtype=bool)


def _adjusted_lines(contrasts: Contrasts, sequential: bool) -> list[Array]:
    """A basis for each Rem(βₖ): term k after those written before it, or after all that do not contain it."""
    loadings = contrasts.unit_loadings
    if len(loadings) == 1:  # it spans every contrast, so a replicate with missing plots needs no decomposition
        return [namespace(contrasts).diag(contrasts.used)]
    after = np.tri(len(loadings), k=-1, dtype=bool) if sequential else ~_containment(loadings).T
    return [
        eliminating(own, [after[k, j] * other for j, other in enumerate(loadings) if j != k])
        for k, own in enumerate(loadings)
    ]


def _beside_pure_error(model: MixedModel, contrasts: Contrasts, lines: list[Array]) -> MomentEquations:
    xp = namespace(contrasts)
    count = len(lines) + 1
    forms = xp.stack([*(line @ line.T for line in lines), xp.diag(0 * contrasts.used)])
    return MomentEquations.of(model, contrasts, forms, np.eye(count)[-1])


def fitting_constants(model: MixedModel, contrasts: Contrasts, sequential: bool = False) -> MomentEquations:
    """Method 3. Covariates are refitted in both models of each difference, which is Crump's second procedure."""
    return _beside_pure_error(model, contrasts, _adjusted_lines(contrasts, sequential))


def regression_by_line(model: MixedModel, contrasts: Contrasts) -> MomentEquations:
    """Crump's first procedure (V.A.15): each line of the analysis without covariates, less its own regression."""
    least_squares = contrasts.reduced.least_squares
    *factors, covariates = least_squares.effects
    if covariates.values is None:
        return fitting_constants(model, contrasts)
    plain = Contrasts(decomposed(model, LeastSquares.build(factors, least_squares.weights)))
    columns = covariates.times(np.eye(covariates.size))
    lengths = np.sqrt(least_squares.weights @ plain.reduced.least_squares.residuals(columns) ** 2)
    active = least_squares.active[-covariates.size :]
    regressors = plain.reduced.contrasts(columns[:, active] / lengths[active])
    # What is orthogonal to the covariates is a contrast of the whole model too.
    onward = contrasts.reduced.loadings @ plain.reduced.to_contrasts.T
    lines = []
    for line in _adjusted_lines(plain, sequential=False):
        lines.append(onward @ line @ eliminating(np.eye(line.shape[1]), [line.T @ regressors]))
    return _beside_pure_error(model, contrasts, lines)


def unadjusted_squares(model: MixedModel, contrasts: Contrasts) -> MomentEquations:
    """Method 1: sums of squares of class totals, formed as if the data were balanced.

    They are taken from least-squares residuals, with exact expectations. That changes nothing in a random model, and in
    a mixed one removes the bias that the fixed effects would cause.
    """
    xp = namespace(contrasts)
    total = namespace(contrasts).diag(contrasts.used)
    pairs = zip(contrasts.loadings, contrasts.level_sizes, strict=True)
    between = xp.stack([*(part / positive_or_one(sizes) @ part.T for part, sizes in pairs), total])
    # Each line is its classes' sum of squares less the lines of the terms within it; the total has them all.
    spanned = _containment(contrasts.unit_loadings)
    within = xp.pad(spanned & ~spanned.T, ((0, 1), (0, 1))) | (np.arange(len(between)) == len(between) - 1)[:, None]
    signs = xp.round(xp.linalg.inv((within | np.eye(len(between), dtype=bool)).astype(total.dtype)))
    return MomentEquations.of(model, contrasts, xp.tensordot(signs, between, 1), signs[:, -1])


def _shares(equations: MomentEquations) -> Array:
    """The share of each free variance's whole contribution that falls in each line."""
    xp = namespace(equations)
    contrasts = equations.contrasts
    free = xp.isnan(equations.held)
    whole = xp.trace(contrasts.components(), axis1=1, axis2=2) + contrasts.error_df * np.eye(len(free))[-1]
    shares = equations.expectations / positive_or_one(whole)
    return xp.where(free & free[:, None], shares, xp.eye(len(free)))


def _solvable(equations: MomentEquations) -> Array:
    shares = _shares(equations)
    smallest = namespace(shares).linalg.svd(shares, compute_uv=False)[-1]
    return equations.contrasts.reduced.identifiable & (smallest > rank_tolerance(shares))


def require_solvable(model: MixedModel, equations: MomentEquations, method: str) -> None:
    if _solvable(equations):
        return
    shares = _shares(equations)
    names = np.array(list(model.covariance.parameters))
    empty = np.abs(shares).max(1) <= rank_tolerance(shares)
    if empty.any():
        reason = f"no degrees of freedom are left for {listing(map(repr, names[empty].tolist()))} after the other terms"
    else:
        tied = np.abs(np.linalg.svd(shares)[2][-1]) > 1e-6
        reason = f"its sums of squares do not separate {listing(map(repr, names[tied].tolist()))}"
    raise JaxblockError(f'{method} does not apply: {reason}. Use ⟦method="reml"⟧ or "minque", or drop a term.')


Build = Callable[[MixedModel, Contrasts], MomentEquations]


@standard_numerics
def _estimate(build: Build, method: str, model: MixedModel, system: System, y: Array) -> jax.Array:
    require_components(model, method)
    equations = build(model, Contrasts.of(model, system))
    return jnp.where(_solvable(equations), compiled_estimate(equations, jnp.asarray(y)), jnp.nan)


def _check(build: Build, method: str, model: MixedModel) -> None:
    require_components(model, method)
    require_solvable(model, build(model, Contrasts.of(model, model.system())), method)


def henderson1(model: MixedModel, system: System, y: Array) -> jax.Array:
    """Untruncated variances by method 1, the residual's last. NaN where `check_henderson1` would refuse."""
    return _estimate(unadjusted_squares, METHOD_1, model, system, y)


def henderson3(model: MixedModel, system: System, y: Array) -> jax.Array:
    """Untruncated variances by method 3, the residual's last. NaN where `check_henderson3` would refuse."""
    return _estimate(fitting_constants, METHOD_3, model, system, y)


def check_henderson1(model: MixedModel) -> None:
    _check(unadjusted_squares, METHOD_1, model)


def check_henderson3(model: MixedModel) -> None:
    _check(fitting_constants, METHOD_3, model)
