"""`cross_validate`: how well a fit predicts lines, or cells, that it has not seen."""

import numbers
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxblock.analysis.batch.fit_batch import fit_batch
from jaxblock.analysis.fit import Fit
from jaxblock.analysis.notes import label_names
from jaxblock.analysis.residuals.prediction import fitted_values
from jaxblock.batches.results import Blups
from jaxblock.errors import JaxblockError, listing, unknown_name, warn
from jaxblock.model.random_terms import RandomTerm
from jaxblock.status import is_answer
from jaxblock.tables.frames import group_levels, recoded


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """The result of `jb.cross_validate`.

    Attributes
    ----------
    predictions
        For each line or cell: its `fold`, its `observed` mean less the other effects, and its `predicted` effect.
    folds
        For each fold: its `count`, the `correlation` of the two, their `rmse`, and whether the fit `converged`.
    """

    predictions: pd.DataFrame
    folds: pd.DataFrame

    @property
    def predictive_ability(self) -> float:
        """The mean of the folds' correlations."""
        return float(self.folds["correlation"].mean())

    def __repr__(self) -> str:
        return f"CrossValidation(predictive ability {self.predictive_ability:.3f} in {len(self.folds)} folds)"


def cross_validate(
    fit: Fit, term: str, folds: int = 5, seed: int = 0, *, environment: str | None = None
) -> CrossValidation:
    """Leaves out each fold in turn, estimates the variances again, and predicts what was left out.

    The observed values are adjusted by the whole fit, for its fixed effects and its random terms without `term`.

    Parameters
    ----------
    fit
        A Gaussian fit by REML or ML.
    term
        The random factor, such as "gen".
    folds
        How many.
    seed
        Of the division into folds.
    environment
        A column of the model. Single cells of a line in an environment are then left out, and not whole lines.

    Returns
    -------
    CrossValidation
        Its `predictive_ability` is the mean correlation of predicted and observed values.

    Raises
    ------
    JaxblockError
        If `term` is not random, or whole lines are left out and no kinship or pedigree relates them.

    Examples
    --------
    >>> import jaxblock as jb
    >>> data = {"gen": list("ABCD") * 3, "env": list("PPPPQQQQRRRR"), "y": [1, 3, 6, 8, 2, 5, 6, 9, 4, 5, 9, 10]}
    >>> fit = jb.fit("y ~ env + (1 | gen)", data)
    >>> jb.cross_validate(fit, "gen", folds=3, environment="env").predictions.shape
    (12, 5)
    """
    terms = _genetic_terms(fit, term, environment)
    analysis = fit._analysis
    names = [term] if environment is None else [term, environment]
    specification = analysis.specification
    units, labels = group_levels(specification.frame, names, specification.model.present)
    if not (isinstance(folds, numbers.Integral) and 2 <= folds <= len(labels) // 2):
        raise JaxblockError(f"folds is {folds!r}. Give a whole number from 2 to {len(labels) // 2}.")
    if not (isinstance(seed, numbers.Integral) and seed >= 0):
        raise JaxblockError(f"seed is {seed!r}. Give a whole number from 0.")
    fold = np.random.default_rng(seed).permutation(len(labels)) % folds
    used = np.flatnonzero(units >= 0)
    responses = np.tile(specification.response, (folds, 1))
    responses[fold[units[used]], used] = np.nan
    # A structured likelihood can have several maxima, and the folds should be near that of the whole.
    start = None if analysis.model.covariance.components_only else fit.params
    placement = analysis.likelihood.placement
    batch = fit_batch(
        fit.design,
        responses,
        method=fit.method,
        start=start,
        negative=analysis.likelihood.options.negative,
        blups=[each.name for each in terms],
        precision=placement.dtype.name,
        device=placement.devices[0],
    )
    frame = specification.frame.iloc[used]
    others = [each for each in specification.written if each not in terms]
    plots = {
        "observed": (specification.y - fitted_values(analysis, others))[used],
        "predicted": sum(_effects(each, batch.blups[each.name], frame, fold[units[used]]) for each in terms),
    }
    weights = np.asarray(analysis.model.row_weights)[used]
    means = {
        name: np.bincount(units[used], weights * each) / np.bincount(units[used], weights)
        for name, each in plots.items()
    }
    table = pd.DataFrame({"fold": fold + 1, **means})
    leading = labels.to_frame(index=False).set_axis(label_names(names, table.columns), axis=1)
    return CrossValidation(pd.concat([leading, table], axis=1), _by_fold(table, is_answer(np.asarray(batch.status))))


def _genetic_terms(fit: Fit, term: str, environment: str | None) -> list[RandomTerm]:
    if not isinstance(fit, Fit):
        raise JaxblockError(f"cross_validate needs the result of jb.fit, not a {type(fit).__name__}.")
    analysis, specification = fit._analysis, fit._analysis.specification
    analysis.require_gaussian("Cross-validation", "Leave plots out with jb.fit_batch, and compare on your own scale.")
    analysis.require_likelihood("Cross-validation")
    terms = [each for each in specification.written if term in each.grouping]
    if not terms or any(each.name == term for each in specification.coding.values):
        raise JaxblockError(f"Only a random factor can be predicted without its plots. Fit (1 | {term}).")
    if specification.traits or any(each.part.overlaid or (each.relatives and each.relatives.groups) for each in terms):
        raise JaxblockError("Cross-validation takes one trait, and no overlay() or genetic groups. Simplify the model.")
    if environment is not None and (environment not in specification.frame or environment == term):
        raise unknown_name("column of the model for the environments", environment, specification.frame.columns)
    if environment is None and all(each.term.between is None for each in terms):
        raise JaxblockError(
            f"Nothing relates the levels of {term!r}, so a new one would be predicted as zero. Fit with ⟦kinship=⟧ or "
            "⟦pedigree=⟧, or give ⟦environment=⟧ to leave out cells."
        )
    return terms


def _effects(random: RandomTerm, blups: Blups, frame: pd.DataFrame, folds: np.ndarray) -> np.ndarray:
    """Of one term on each plot, as the plot's own fold predicts it."""
    codes, levels = random.levels_of(frame)
    places = recoded(codes[:, 0], levels, blups.levels)
    return (places >= 0) * (np.atleast_3d(blups.estimate)[folds, places] * random.rows(frame)).sum(1)


def _by_fold(table: pd.DataFrame, converged: np.ndarray) -> pd.DataFrame:
    if not converged.all():
        warn(f"The fit did not converge without fold {listing(np.flatnonzero(~converged) + 1)}. Try a simpler model.")
    rows = []
    for number, own in table.groupby("fold"):
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = own["observed"].corr(own["predicted"])
        rmse = np.sqrt(((own["observed"] - own["predicted"]) ** 2).mean())
        rows.append({"fold": number, "count": len(own), "correlation": correlation, "rmse": rmse})
    return pd.DataFrame(rows).assign(converged=converged)
