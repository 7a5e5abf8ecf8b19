"""Shah (1964): a separate estimate of ρ for each multiple eigenvalue of NN', and the combined estimator built on them.

An eigenvalue φ of NN' is an eigenvalue λ = k − φ/r of Z'SZ, and c = λ / (k − λ). Shah's zₛ is √(1 + c) times its error
contrast uₛ. So (3.3) depends on the data through F, the mean of its uₛ² over the error mean square. In this form the
method also covers fixed replicates, covariates and unequal replication.
"""

from typing import NamedTuple

from jaxblock.core.linalg.arrays import Array, namespace, rank_tolerance
from jaxblock.core.moments.error_contrasts import Contrasts, with_intra_block_error
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System
from jaxblock.errors import JaxblockError


class Spectrum(NamedTuple):
    """One entry for each error contrast between blocks."""

    values: Array  # λ
    alike: Array  # (contrasts, contrasts): whether two share an eigenvalue that bears on treatments
    block_size: Array  # NaN if the blocks are unequal

    @property
    def used(self) -> Array:
        """Equation (3.3) needs a multiplicity above 2."""
        return self.alike.sum(1) > 2


def spectrum_of(contrasts: Contrasts) -> Spectrum:
    xp = namespace(contrasts)
    values = (contrasts.loadings[0] ** 2).sum(1)
    sizes = contrasts.level_sizes[0]
    size = sizes.max()
    tolerance = 4 * rank_tolerance(values) * size
    informative = (values > tolerance) & (values < size - tolerance)  # λ = k is inter-block error
    alike = (xp.abs(values[:, None] - values) < tolerance) & informative & informative[:, None]
    return Spectrum(values, alike, xp.where(((sizes == size) | (sizes == 0)).all(), size, xp.nan))


def _is_block_design(model: MixedModel) -> bool:
    terms = model.covariance.terms
    return len(terms) == 1 and terms[0].kinship is None and terms[0].effect.values is None and model.weights is None


def _read(contrasts: Contrasts, y: Array) -> tuple[Spectrum, Array, Array]:
    """The eigenvalues, the contrasts over their intra-block error, and σ₀²: NaN where the method does not apply."""
    xp = namespace(contrasts, y)
    spectrum = spectrum_of(contrasts)
    squares = contrasts.squares(y)
    applies = squares.usable & (contrasts.error_df > 0) & xp.isfinite(spectrum.block_size) & spectrum.used.any()
    mean_square = xp.where(applies, squares.error / xp.maximum(contrasts.error_df, 1), xp.nan)
    return spectrum, squares.contrasts / xp.sqrt(mean_square), mean_square * squares.scale


def _variance_ratios(spectrum: Spectrum, standardised: Array) -> Array:
    """F of each contrast's eigenvalue."""
    return (
        spectrum.alike
        @ standardised**2
        / namespace(spectrum).maximum(spectrum.alike.sum(1), 1).astype(standardised.dtype)
    )


def shah(model: MixedModel, system: System, y: Array) -> Array:
    """The block and residual variances that ρ* implies before truncation, pooled over the multiple eigenvalues."""
    xp = namespace(system, y)
    if not _is_block_design(model):
        return xp.full(len(model.covariance.parameters), xp.nan)
    spectrum, standardised, residual = _read(Contrasts.of(model, system), y)
    total = xp.where(spectrum.used.any(), spectrum.used @ spectrum.values, 1)
    return xp.stack([spectrum.used @ (standardised**2 - 1) / total * residual, residual])


def rho_by_contrast(contrasts: Contrasts, y: Array) -> Array:
    """ρ* of (3.3) for the eigenvalue of each contrast. Infinite for one that is not used: nothing is recovered."""
    xp = namespace(contrasts, y)
    spectrum, standardised, _ = _read(contrasts, y)
    above_one = xp.maximum(_variance_ratios(spectrum, standardised) - 1, 0)
    return xp.where(
        spectrum.used, 1 + spectrum.block_size * above_one / xp.where(spectrum.used, spectrum.values, 1), xp.inf
    )


def shah_effects(model: MixedModel, system: System, y: Array) -> Array:
    """The combined estimates (2.9) at each eigenvalue's ρ*, and intra-block ones at a multiplicity of 1 or 2.

    They are of the working columns, as `system.effects` gives them; `model.fixed.coefficients` gives the user's.
    """
    xp = namespace(system, y)
    least_squares = system.least_squares
    if not _is_block_design(model):
        return xp.full(len(least_squares.pivots), xp.nan)
    contrasts = Contrasts.of(model, system)
    reduced = contrasts.reduced
    spectrum, standardised, residual = _read(contrasts, y)
    # The share of each contrast that is put down to blocks: λγ / (1 + λγ), which is 1 − 1/F.
    shares = 1 - spectrum.used / xp.maximum(_variance_ratios(spectrum, standardised), 1)
    blocks = (shares * standardised * xp.sqrt(residual)) @ reduced.to_contrasts
    return least_squares.coefficients(xp.where(least_squares.weights > 0, y, 0)) - reduced.bias @ blocks


def check_shah(model: MixedModel) -> None:
    if not _is_block_design(model):
        raise JaxblockError(
            'Shah\'s method needs one factor of random blocks, without weights or a kinship. Use ⟦method="reml"⟧.'
        )
    spectrum = spectrum_of(with_intra_block_error(model, "shah"))
    if not spectrum.block_size > 0:
        raise JaxblockError(
            'Shah\'s method needs blocks of one size, and these differ (a missing plot is enough). Use ⟦method="reml"⟧.'
        )
    if not spectrum.used.any():
        raise JaxblockError(
            "Shah's method needs an eigenvalue of NN' with inter-block information and a multiplicity of at least 3, "
            'and this design has none. Use ⟦method="reml"⟧ or "yates".'
        )
