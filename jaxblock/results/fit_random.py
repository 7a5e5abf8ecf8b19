"""The methods of `Fit` for random effects: their predictions, covariances and heritability."""

from typing import Any

import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.results import (
    genetics,
    parameters,
    random_means,
    spatial,
)
from jaxblock.results.analysis import Analysis
from jaxblock.results.factor_analysis import FactorAnalysis, factor_analysis
from jaxblock.results.heritability import heritability
from jaxblock.results.means import Names
from jaxblock.results.random_effects import RandomEffects


class RandomEffectMethods:
    _analysis: Analysis

    def blups(self, term: str) -> pd.DataFrame:
        """The predicted effects of a random term. Their errors allow for the estimation of the fixed effects.

        Parameters
        ----------
        term
            A random term, such as "gen" or "rep:block".

        Returns
        -------
        pandas.DataFrame
            The levels, `estimate`, `std_error`, `pev` and `reliability`. Every level of a kinship or pedigree has a
            row. The part of any genetic groups is in all but `reliability`.

        Raises
        ------
        JaxblockError
            If the model has no such random term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> print(fit.blups("block").round(2))
          block  estimate  std_error   pev  reliability
        0     P     -0.83       0.94  0.88         0.73
        1     Q      2.10       0.94  0.88         0.73
        2     R     -2.00       0.94  0.88         0.73
        3     S      0.74       0.93  0.86         0.74
        """
        return RandomEffects(self._analysis, self._analysis.specification.random_term(term)).table()

    def pev(self, term: str) -> pd.DataFrame:
        """The full covariance matrix of the prediction errors of `blups`.

        Parameters
        ----------
        term
            A random term.

        Returns
        -------
        pandas.DataFrame
            A labelled square matrix.

        Raises
        ------
        JaxblockError
            If the model has no such random term, or the matrix would pass the memory limit.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.pev("block").shape
        (4, 4)
        """
        return RandomEffects(self._analysis, self._analysis.specification.random_term(term)).error_matrix()

    def heritability(self, term: str, kind: str = "cullis", *, by: Names | None = None) -> Any:
        """The heritability of the means of a factor.

        Parameters
        ----------
        term
            A random factor. A fixed one is made random, in a second fit.
        kind
            "cullis", "oakey", "piepho" (which refits with the factor fixed) or "standard".
        by
            Other factors, such as "env", in each of whose levels Cullis's heritability is wanted.

        Returns
        -------
        float or pandas.Series
            From 0 to 1. With `by`, one for each level.

        Raises
        ------
        JaxblockError
            If the term or `kind` is unknown, or that kind is not defined for the model.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> round(jb.fit("y ~ block + (1 | gen)", trial).heritability("gen"), 3)
        0.987
        """
        if by is None:
            return heritability(self._analysis, term, kind)
        if kind != "cullis":
            raise JaxblockError("Only Cullis's heritability is offered for each environment. Leave out ⟦kind=⟧.")
        return random_means.heritabilities(self._analysis, term, by)

    def factor_analysis(self, term: str) -> FactorAnalysis:
        """Rotated loadings, the variance that they explain, and each genotype's scores, performance and stability.

        Parameters
        ----------
        term
            The grouping of a factor-analytic term, such as "gen".

        Returns
        -------
        FactorAnalysis
            With `loadings`, `specific`, `explained`, `scores` and `correlations`.

        Raises
        ------
        JaxblockError
            If the model has no such term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> gen, env = np.divmod(np.arange(200) // 2, 5)
        >>> data = {"gen": gen, "env": env, "y": (1 + env) * rng.normal(size=20)[gen] + rng.normal(size=200)}
        >>> fit = jb.fit("y ~ env + (0 + env | gen)", data, factors="env", covariance={"gen": "fa(1)"})
        >>> list(fit.factor_analysis("gen").scores)
        ['factor1', 'overall_performance', 'rmsd']
        """
        return factor_analysis(self._analysis, term)

    @property
    def effective_dimensions(self) -> pd.Series:
        """The degrees of freedom that each random term uses, and those that are left for the residual."""
        return spatial.effective_dimensions(self._analysis)

    def covariance(self, term: str | tuple[str, ...]) -> pd.DataFrame:
        """The covariance matrix among the effects of one level of a random term.

        Parameters
        ----------
        term
            A random term; or "residual", if that is unstructured or there are several traits; or terms that share a
            covariance, such as ("animal", "dam").

        Returns
        -------
        pandas.DataFrame
            A labelled square matrix, by trait or by column of the term.

        Raises
        ------
        JaxblockError
            If the model has no such term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.covariance("block").round(3).to_numpy().tolist()
        [[3.284]]
        """
        return parameters.covariance_matrix(self._analysis, term)

    def genetic_parameters(self, term: str | tuple[str, ...]) -> pd.DataFrame:
        """A term's share of the variance of one record of each trait, and its correlations between traits.

        Parameters
        ----------
        term
            A random term, such as "animal". Terms that share a covariance are reported together.

        Returns
        -------
        pandas.DataFrame
            A row for each heritability and correlation, with `estimate` and a delta-method `std_error`.

        Raises
        ------
        JaxblockError
            If the model has no such random term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> print(jb.fit("y ~ block + (1 | gen)", trial).genetic_parameters("gen").round(3))
               quantity trait other  estimate  std_error
        0  heritability     y  None     0.968      0.041
        """
        return genetics.genetic_parameters(self._analysis, term)
