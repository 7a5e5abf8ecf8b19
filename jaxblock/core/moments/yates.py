"""Yates' estimates, as Allen gives them: mean squares for blocks eliminating treatments, and for error.

With several random terms, each is adjusted for all others but those nested in it. Rows are then adjusted for columns
and columns for rows, as in section 9 of Corsten (1999), and the order of the terms does not matter. That is Henderson's
method 3, whose equations these are.
"""

from jaxblock.core.linalg.arrays import Array, namespace
from jaxblock.core.moments.error_contrasts import Contrasts, with_intra_block_error
from jaxblock.core.moments.henderson import fitting_constants
from jaxblock.core.moments.quadratic_forms import MomentEquations
from jaxblock.core.systems.model import MixedModel
from jaxblock.core.systems.protocol import System
from jaxblock.errors import JaxblockError, listing


def _has_df(equations: MomentEquations) -> Array:
    """For each mean square. The residual variance enters a sum of squares once for each degree of freedom."""
    return equations.expectations[:, -1] > 0.5


def yates(model: MixedModel, system: System, y: Array) -> Array:
    """Unbiased variances in term order, not truncated. NaN if a mean square has no degrees of freedom."""
    xp = namespace(system, y)
    contrasts = Contrasts.of(model, system)
    equations = fitting_constants(model, contrasts)
    return xp.where(_has_df(equations).all() & contrasts.squares(y).usable, equations.estimate(y), xp.nan)


def check_yates(model: MixedModel) -> None:
    has_df = _has_df(fitting_constants(model, with_intra_block_error(model, "yates")))
    if empty := [repr(term.name) for term, has in zip(model.covariance.terms, has_df, strict=False) if not has]:
        raise JaxblockError(
            f"No degrees of freedom are left for {listing(empty)} once the other terms are eliminated, so there is no "
            'adjusted mean square. Use ⟦method="reml"⟧ or "minque".'
        )
