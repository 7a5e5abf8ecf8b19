"""The members of `Fit` for generalised models."""

from itertools import pairwise

import numpy as np
import pandas as pd

from jaxblock.families.ordinal import Ordinal
from jaxblock.results import adequacy, parameters
from jaxblock.results.analysis import Analysis


class FamilyMethods:
    _analysis: Analysis

    @property
    def family(self) -> str:
        """Such as "gaussian" or "binomial"."""
        return "gaussian" if self._analysis.model.family is None else self._analysis.model.family.name

    @property
    def link(self) -> str:
        """Such as "identity" or "logit"."""
        return "identity" if self._analysis.model.family is None else self._analysis.model.family.link_name

    @property
    def dispersion(self) -> float:
        """θ of a negative binomial, the shape of a gamma, or the precision of a beta or beta-binomial. Else NaN."""
        return (
            float(parameters.reported(self._analysis).get("dispersion", np.nan)) if self.link != "identity" else np.nan
        )

    @property
    def thresholds(self) -> pd.Series:
        """Of an ordinal response, between each score and the next. They have mean zero. Empty for other families."""
        analysis, family, gaps = self._analysis, self._analysis.family, self._analysis.separation.gaps
        if not isinstance(family, Ordinal) or gaps is None:
            return pd.Series([], dtype=float, name="threshold")
        values = analysis.model.covariance.split(analysis.params)[-1]
        growth = family.thresholds(values * gaps.is_infinite)
        thresholds = np.where(np.abs(growth) > 1e-6, np.copysign(np.inf, growth), family.thresholds(values))
        return pd.Series(thresholds, [f"{low}|{high}" for low, high in pairwise(family.names)], name="threshold")

    def overdispersion(self) -> pd.Series:
        """Pearson's χ² beside its degrees of freedom: the plots, less the fixed effects and the other parameters.

        Returns
        -------
        pandas.Series
            `chi_square`, `df`, their `ratio`, and the `p_value` of one so large.

        Raises
        ------
        JaxblockError
            If the response is not a count, or is 0 or 1 for every plot.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABCABCABC"), "block": list("PPPQQQRRR"), "y": [4, 6, 9, 11, 17, 30, 0, 7, 3]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial, family="poisson")
        >>> fit.overdispersion().round(2).to_dict()
        {'chi_square': 6.49, 'df': 5.0, 'ratio': 1.3, 'p_value': 0.26}
        """
        return adequacy.overdispersion(self._analysis)

    def quantile_residuals(self, replicates: int = 1000, seed: int = 0) -> pd.Series:
        """The place of each response among simulated ones. Under the model they are uniform, whatever the family.

        Each simulation draws new random effects, so plots that share an effect have related residuals.

        Parameters
        ----------
        replicates
            Responses to simulate.
        seed
            Of the simulation, and of the breaking of ties.

        Returns
        -------
        pandas.Series
            A number between 0 and 1 for every row of the table, or NaN for one that was left out.

        Raises
        ------
        JaxblockError
            If `replicates` or `seed` is no whole number.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABCABCABC"), "block": list("PPPQQQRRR"), "y": [4, 6, 9, 11, 17, 30, 0, 7, 3]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial, family="poisson")
        >>> int(fit.quantile_residuals().argmin())
        6
        """
        places = adequacy.quantile_residuals(self._analysis, replicates, seed)
        return pd.Series(places, self._analysis.specification.frame.index, name="quantile")
