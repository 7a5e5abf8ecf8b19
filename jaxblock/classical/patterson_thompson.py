"""The working quantities of Patterson and Thompson (1971): the cycles of section 6 and the strata of section 8."""

import numbers

import numpy as np
import pandas as pd

from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.classical.trial import Trial, sizes
from jaxblock.core.moments.error_contrasts import Contrasts, require_free_components
from jaxblock.errors import JaxblockError


def scoring_cycles(fit: Fit, start: float = 1.0, cycles: int = 4) -> pd.DataFrame:
    """Table 2 of Patterson and Thompson for a fit with one random term: the cycles of Fisher's scoring.

    Parameters
    ----------
    fit
        The result of `jb.fit`.
    start
        The first variance ratio γ.
    cycles
        How many.

    Returns
    -------
    pandas.DataFrame
        A row for each cycle: B (29), R (30) and the elements of F⁻¹ at the last γ, then the new σ² (35) and γ (36).

    Raises
    ------
    JaxblockError
        If the model has not exactly one plain random term.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
    >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
    >>> len(jb.classical.scoring_cycles(fit, cycles=3))
    3
    """
    if not isinstance(fit, Fit) or len(fit._analysis.model.covariance.terms) != 1:
        raise JaxblockError("scoring_cycles needs the result of jb.fit for a model with one random term.")
    if not (isinstance(start, numbers.Real) and isinstance(cycles, numbers.Integral) and cycles > 0):
        raise JaxblockError(f"start must be a number and cycles a whole number from 1, not {start!r} and {cycles!r}.")
    analysis = fit._analysis
    require_free_components(analysis.model, "scoring")
    contrasts = Contrasts.of(analysis.model, analysis.system)
    squares = contrasts.squares(analysis.specification.y)
    eigenvalues, vectors = np.linalg.eigh(*contrasts.covariances)
    u2 = (squares.contrasts @ vectors) ** 2 * squares.scale
    gamma = float(start)
    rows = []
    for cycle in range(1, cycles + 1):
        if not (np.isfinite(gamma) and gamma * eigenvalues[-1] > -1):
            raise JaxblockError(f"Cycle {cycle} begins at γ = {gamma:.4g}, where the likelihood is not defined.")
        xi = 1 + gamma * eigenvalues  # (23)
        b = (eigenvalues * u2 / xi**2).sum()
        r = (u2 / xi).sum() + squares.error * squares.scale
        (f11, f12), (_, f22) = np.linalg.inv(
            [
                [((eigenvalues / xi) ** 2).sum(), (eigenvalues / xi).sum()],
                [(eigenvalues / xi).sum(), contrasts.reduced.density.df],
            ]
        )
        variance = f12 * b + f22 * r
        gamma += (f11 * b + f12 * r) / variance
        rows.append((b, r, f11, f12, f22, variance, gamma))
    columns = ["B", "R", "f11", "f12", "f22", "sigma2", "gamma"]
    return pd.DataFrame(rows, pd.RangeIndex(1, cycles + 1, name="cycle"), columns)


def stratum_variances(trial: Trial, analysis: Analysis, residuals: np.ndarray) -> pd.DataFrame | None:
    """V₁ and V₂, beside Nelder's sums of squares (49) and (50) of the GLS `residuals` and their effective df.

    Each sum over its df is its V where REML has an interior maximum. Unequal blocks have no strata.
    """
    is_unequal = any(np.ptp(sizes(each)) for each in trial.blocks)
    has_holes = len(trial.blocks) == 2 and not trial.fills_grids
    if is_unequal or has_holes:
        return None
    rows, params = [], analysis.params
    for term, blocks in enumerate(trial.blocks):
        size = sizes(blocks)[0]
        variance = params[-1] + size * params[term]
        trace = float(analysis.inference.term_precision(term, full=False).sum())
        rows.append((variance, (blocks.totals(residuals) ** 2).sum() / size, variance * trace / size))
    _, squares, df = np.sum(rows, 0)
    rows.append((params[-1], residuals @ residuals - squares, analysis.system.least_squares.df - df))
    index = pd.Index([f"V{number + 1}" for number in range(len(rows))], name="name")
    table = pd.DataFrame(rows, index, ["variance", "sum_of_squares", "df"])
    table.insert(0, "stratum", [*trial.block_kinds, "plots"])
    return table
