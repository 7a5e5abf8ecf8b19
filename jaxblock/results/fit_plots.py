"""The methods of `Fit` that give a value for each plot: predictions, residuals and simulations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.likelihood.simulation import refuse_frequencies
from jaxblock.results import (
    adequacy,
    prediction,
    resampling,
    spatial,
)
from jaxblock.results.analysis import Analysis
from jaxblock.results.scales import inverse_of


class PlotMethods:
    _analysis: Analysis

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._analysis.specification.frame.index, name=name)

    @property
    def fitted(self) -> pd.Series:
        """Fixed and predicted random effects, for every row of the table: NaN for a row that was left out.

        Of a generalised model they are on the scale of the response, which for a binomial is a proportion.
        """
        return self._expected(random=True).rename("fitted")

    def _expected(self, random: bool) -> pd.Series:
        return self.predict(random=random, scale="link" if self._analysis.model.family is None else "response")

    @property
    def _observed(self) -> np.ndarray:
        observations, response = self._analysis.model.observations, self._analysis.specification.response
        return response if observations is None else response / observations.trials

    @property
    def residuals(self) -> pd.Series:
        """Conditional residuals: the response less `fitted`."""
        return (self._observed - self._expected(random=True)).rename("residual")

    @property
    def marginal_residuals(self) -> pd.Series:
        """The response less the fixed effects."""
        return (self._observed - self._expected(random=False)).rename("residual")

    @property
    def pearson_residuals(self) -> pd.Series:
        """Each conditional residual over the standard deviation of its response, given the random effects."""
        analysis = self._analysis
        if analysis.model.family is not None:
            return self._by_row(adequacy.pearson(analysis), "pearson")
        return (self.residuals / np.sqrt(prediction.plot_variances(analysis))).rename("pearson")

    @property
    def studentized_residuals(self) -> pd.Series:
        """Each conditional residual over its own standard deviation."""
        return self._by_row(prediction.studentized(self._analysis, self.residuals.to_numpy()), "studentized")

    def predict(
        self, data: Any = None, random: bool | str | Sequence[str] = True, *, unseen: str = "warn", scale: str = "link"
    ) -> pd.Series:
        """Predictions for new rows, or for those that were fitted.

        Parameters
        ----------
        data
            A table with the model's columns. By default the fitted one.
        random
            True for all random terms, False for none, or their names. A level in a kinship is predicted from its
            relatives.
        unseen
            A random level that the trial lacks gets the effect zero, with "warn" or silently with "zero"; or "error".
        scale
            "link" or "response", as for `means`.

        Returns
        -------
        pandas.Series
            A value for each row. It is NaN where a value is missing, or the prediction is not estimable.

        Raises
        ------
        JaxblockError
            If a column is absent, or a fixed factor has a new level.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.predict({"gen": ["A", "C"], "block": ["P", "P"]}).round(2).tolist()
        [4.2, 8.22]
        """
        terms = prediction.chosen_terms(self._analysis, random)
        inverse = inverse_of(self._analysis, scale)
        if data is None:
            found = self._by_row(prediction.linear_predictor(self._analysis, terms, inverse is not None), "predicted")
        else:
            found = prediction.predict(self._analysis, data, terms, unseen)
        return found if inverse is None else pd.Series(inverse.value(found.to_numpy()), found.index, name=found.name)

    def simulate(self, size: int, seed: int = 0) -> np.ndarray:
        """New responses from the fitted model: its fixed effects, with new random effects and residuals.

        Parameters
        ----------
        size
            How many responses.
        seed
            The same seed gives the same draws, and a larger `size` only adds rows.

        Returns
        -------
        numpy.ndarray
            An array of shape (size, rows of the table), for `fit_batch`. A row that was left out is NaN. Of a
            binomial it holds the successes.

        Raises
        ------
        JaxblockError
            If `size` or `seed` is no whole number, an estimated variance is negative, or the rows have frequencies.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.simulate(100).shape
        (100, 9)
        """
        refuse_frequencies(self._analysis.model)
        return resampling.responses(self._analysis, size, seed)

    def outliers(self, limit: float | None = None) -> pd.DataFrame:
        """The plots that lie far from what all the others predict for them, the farthest first.

        Parameters
        ----------
        limit
            The least size of `t` to list. By default it is Bonferroni's 5% point for the number of plots.

        Returns
        -------
        pandas.DataFrame
            Rows of the table, with their `file_row` if it was a file, the columns of the model, `response`, `fitted`,
            `residual`, `t` and Bonferroni's `p_value`.

        Raises
        ------
        JaxblockError
            If `limit` is not a number from zero.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> fit = jb.fit("y ~ gen + (1 | block)", trial)
        >>> fit.outliers().empty
        True
        """
        table = spatial.located_outliers(self._analysis, limit, {})
        return table.drop(columns="record").set_axis(self._analysis.specification.frame.index[table.index])
