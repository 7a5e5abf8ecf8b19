"""The methods of `Fit` for inference on the covariance parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.results import (
    intervals,
    likelihood_ratio,
    parameters,
)
from jaxblock.results.analysis import Analysis
from jaxblock.results.means import Names


class VarianceMethods:
    _analysis: Analysis

    def delta(self, function: Callable[[Mapping[str, Any]], Any]) -> pd.DataFrame:
        """A function of the covariance parameters, with its standard error by the delta method.

        Parameters
        ----------
        function
            A JAX function of the dict of `parameters`, which returns one value or several.

        Returns
        -------
        pandas.DataFrame
            `estimate` and `std_error`, with a row for each value.

        Raises
        ------
        JaxblockError
            If the function names an unknown parameter, or JAX cannot differentiate it.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> print(fit.delta(lambda v: v["block"] / (v["block"] + v["residual"])).round(3))
           estimate  std_error
        0     0.961      0.044
        """
        return parameters.delta(self._analysis, function)

    def confint(
        self,
        parameters: Names | None = None,
        *,
        method: str = "profile",
        level: float = 0.95,
        replicates: int = 2000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Confidence intervals for covariance parameters and their ratios.

        Parameters
        ----------
        parameters
            Names such as "block" or "block/residual". By default all.
        method
            "profile", "wald", or "bootstrap" for a parametric percentile interval.
        level
            Of the confidence limits.
        replicates
            Of the bootstrap.
        seed
            Of the bootstrap.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `lower` and `upper`, by parameter.

        Raises
        ------
        JaxblockError
            If a parameter or method is unknown, or the method is not offered for that parameter.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> print(fit.confint("residual").round(3))
                  estimate  lower  upper
        residual     0.134  0.038  1.188
        """
        return intervals.confidence_intervals(self._analysis, method, level, parameters, replicates, seed)

    def profile(self, parameter: str, values: Sequence[float] | None = None) -> pd.DataFrame:
        """The profile log-likelihood of a covariance parameter or a ratio.

        Parameters
        ----------
        parameter
            Such as "block" or "block/residual".
        values
            At which to find it. By default they span its 99% interval.

        Returns
        -------
        pandas.DataFrame
            A column for the parameter, and `loglik`.

        Raises
        ------
        JaxblockError
            If the parameter is unknown or held, or a value is outside its range.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.profile("block", [1, 2, 4])["loglik"].round(3).tolist()
        [-9.76, -8.516, -8.338]
        """
        return intervals.Profile(self._analysis, parameter).table(values)

    def lrt(self, against: "str | VarianceMethods", *, replicates: int = 0, seed: int = 0) -> pd.Series:
        """A likelihood-ratio test, which allows for the boundary at zero.

        Parameters
        ----------
        against
            The name of a random term to leave out, or a nested `Fit`.
        replicates
            Responses to simulate under the smaller model. That test is exact if the model has no random term.
        seed
            Of the simulation.

        Returns
        -------
        pandas.Series
            `statistic`, `df` and `p_value`; with `replicates`, `p_simulated` too.

        Raises
        ------
        JaxblockError
            If the term is unknown, or the two likelihoods cannot be compared.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.lrt("block").round(3).to_dict()
        {'statistic': 6.996, 'df': 1.0, 'p_value': 0.004}
        """
        if isinstance(against, VarianceMethods):
            return likelihood_ratio.compare_fits(self._analysis, against._analysis, replicates, seed)
        if not isinstance(against, str):
            raise JaxblockError(f"lrt needs the name of a random term or another Fit, not a {type(against).__name__}.")
        return likelihood_ratio.test_random_term(self._analysis, against, replicates, seed)
