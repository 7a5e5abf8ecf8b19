"""The summaries of a factor-analytic model (Smith and Cullis, 2018)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.random.effects import RandomEffects
from jaxblock.core.covariance.factor_analytic import FactorAnalytic
from jaxblock.errors import JaxblockError
from jaxblock.model.term_options import bare_name


@dataclass(frozen=True, eq=False, repr=False)
class FactorAnalysis:
    """The result of `Fit.factor_analysis`.

    Attributes
    ----------
    loadings
        Environments by factors, rotated to principal axes. The mean of each column is positive.
    specific
        Each environment's specific variance.
    explained
        The share of each environment's genetic variance that the factors explain.
    scores
        By level: its predicted score on each factor, `overall_performance` and `rmsd`.
    correlations
        The genetic correlations between the environments.
    """

    loadings: pd.DataFrame
    specific: pd.Series
    explained: pd.Series
    scores: pd.DataFrame
    correlations: pd.DataFrame

    def __repr__(self) -> str:
        environments, factors = self.loadings.shape
        common = float((self.loadings**2).to_numpy().sum())
        total = common + self.specific.sum()
        return (
            f"FactorAnalysis(fa({factors}) explains {common / (total or 1):.1%} of the genetic variance in "
            f"{environments} environments)"
        )


def factor_analysis(analysis: Analysis, name: str) -> FactorAnalysis:
    terms = [each for each in analysis.specification.random if isinstance(each.term.within, FactorAnalytic)]
    chosen = [each for each in terms if bare_name(name) in (bare_name(each.name), bare_name(each.part.factor))]
    if len(chosen) != 1:
        raise JaxblockError(
            f"{name!r} must name one factor-analytic term. Fit (0 + env | {name}) with "
            f'⟦covariance={{"{name}": "fa(1)"}}⟧.'
        )
    effects = RandomEffects(analysis, chosen[0])
    structure = chosen[0].term.within
    assert isinstance(structure, FactorAnalytic)
    specific, loadings = structure.loadings(analysis.model.covariance.split(analysis.params)[effects.index])
    loadings = loadings @ np.linalg.svd(loadings, full_matrices=False)[2].T
    loadings = loadings * np.where(loadings.mean(0) < 0, -1, 1)
    scores = effects.predicted_with(loadings)
    factors = [f"factor{each + 1}" for each in range(structure.rank)]
    by_level = pd.DataFrame(scores, effects.levels.set_names(chosen[0].grouping), factors).assign(
        overall_performance=loadings[:, 0].mean() * scores[:, 0],
        rmsd=np.sqrt(((scores[:, 1:] @ loadings[:, 1:].T) ** 2).mean(1)),
    )
    environments = pd.Index(chosen[0].columns, name="environment")
    covariance = effects.within
    variances = np.where(covariance.diagonal() > 0, covariance.diagonal(), np.nan)
    return FactorAnalysis(
        loadings=pd.DataFrame(loadings, environments, factors),
        specific=pd.Series(specific, environments, name="specific"),
        explained=pd.Series((loadings**2).sum(1) / variances, environments, name="explained"),
        scores=by_level,
        correlations=pd.DataFrame(covariance / np.sqrt(np.outer(variances, variances)), environments, environments),
    )
