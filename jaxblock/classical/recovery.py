"""`Recovery`: the classical report on a block design."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fitted.analysis import Analysis
from jaxblock.analysis.fixed.contrasts import contrast_weights
from jaxblock.analysis.fixed.errors_of_differences import Differences
from jaxblock.analysis.fixed.linear import t_quantile, t_tail, with_confidence_limits
from jaxblock.analysis.fixed.means import adjusted_means
from jaxblock.analysis.summary import Section, as_html, as_text
from jaxblock.argument_types import ContrastWeights, Label
from jaxblock.classical import recovery_summary, shah_variance
from jaxblock.classical.estimates import Estimates, inter_block_estimates, least_squares_estimates
from jaxblock.classical.intra_block import analyses_of_variance
from jaxblock.classical.patterson_thompson import stratum_variances
from jaxblock.classical.recognition import DesignClass, describe
from jaxblock.classical.trial import Trial, sizes
from jaxblock.core.moments import shah
from jaxblock.core.moments.error_contrasts import Contrasts
from jaxblock.errors import unknown_name

ANALYSES = ("intra", "inter", "combined")
ON_TOTALS = "rests on block totals alone"
_LACKING = {
    "intra": "not estimable within blocks",
    "inter": "not estimable from block totals",
    "combined": "not estimable: confounded with replicates or covariates",
    "unblocked": "not estimable: confounded with replicates or covariates",
}


class Recovery:
    """The result of `jb.recover`. Print it for the report.

    An `analysis` is "intra", "inter", "combined" or "unblocked". The last ignores the blocks but keeps the replicates,
    so it is that of complete blocks in a resolvable trial. What is not estimable is NaN.
    """

    def __init__(self, trial: Trial, analysis: Analysis, ddf: str, level: float) -> None:
        self._trial, self._analysis, self._ddf, self._level = trial, analysis, ddf, level
        self.fit: Fit = Fit(analysis)
        self.method: str = analysis.method

    @property
    def variances(self) -> pd.Series:
        """As in `Fit`: each block term, then "residual"."""
        return self.fit.variances

    @functools.cached_property
    def design(self) -> DesignClass:
        """The `name`, `classes` and `parameters` of the design that the analysed plots form."""
        return describe(self._trial)

    @property
    def efficiency_factor(self) -> float:
        """The harmonic mean of the canonical efficiency factors; 0 if the design is disconnected."""
        return self._trial.evaluation.efficiency_factor

    @property
    def connected_sets(self) -> list[list[Label]]:
        """The sets of treatments whose differences can be estimated within blocks."""
        return self._trial.evaluation.connected_sets

    @property
    def lost_contrasts(self) -> pd.DataFrame:
        """A basis, a row each, of the contrasts that have no intra-block information. Empty for a connected design."""
        factors, contrasts = self._trial.canonical_contrasts
        return contrasts[factors == 0]

    @functools.cached_property
    def _anova(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        return analyses_of_variance(self._trial)

    @property
    def anova(self) -> pd.DataFrame:
        """The intra-block analysis of variance, with treatments eliminating blocks."""
        return self._anova[0].copy()

    @property
    def anova_blocks(self) -> pd.DataFrame:
        """The other way: blocks eliminating treatments."""
        return self._anova[1].copy()

    @property
    def weights(self) -> pd.DataFrame:
        """For each block term and size k: w = 1/σ² (`intra`), w' = 1/(σ² + kσ_b²) (`inter`) and `rho` = w/w'."""
        *variances, residual = self._analysis.params
        rows = [
            (term, size, count, 1 / residual, 1 / (residual + size * variance), 1 + size * variance / residual)
            for term, variance, blocks in zip(self.variances.index, variances, self._trial.blocks, strict=False)
            for size, count in zip(*np.unique(sizes(blocks), return_counts=True), strict=True)
        ]
        return pd.DataFrame(rows, columns=["term", "size", "count", "intra", "inter", "rho"]).set_index("term")

    @property
    def rho(self) -> float | tuple[float, ...]:
        """1 + kσ_b²/σ², at the mean block size: a number, or a pair for rows and columns."""
        params = self._analysis.params
        plots = len(self._trial.y)
        mean_sizes = [plots / each.levels for each in self._trial.blocks]
        ratios = [float(1 + size * params[i] / params[-1]) for i, size in enumerate(mean_sizes)]
        return ratios[0] if len(ratios) == 1 else tuple(ratios)

    @functools.cached_property
    def strata(self) -> pd.DataFrame | None:
        """The stratum variances V1 and V2 (and V3 with rows and columns), with Nelder's sums of squares and effective
        degrees of freedom. None if the blocks are unequal."""
        residuals = self.fit.marginal_residuals.to_numpy()[self._trial.present]
        return stratum_variances(self._trial, self._analysis, residuals)

    @functools.cached_property
    def roots(self) -> pd.DataFrame | None:
        """After method="shah": each eigenvalue with inter-block information, its ρ* and its verdict. Otherwise None."""
        if self.method != "shah":
            return None
        analysis = self._analysis
        return shah_variance.estimated_roots(Contrasts.of(analysis.model, analysis.system), analysis.specification.y)

    def _combined(self, unknown: np.ndarray) -> Estimates:
        analysis = self._analysis
        functions = adjusted_means(analysis.specification, [self._trial.treatment], None, None).functions
        if self.method != "shah":
            return Estimates(functions.estimates(analysis), functions.matrices(analysis, self._ddf), unknown)
        contrasts = Contrasts.of(analysis.model, analysis.system)
        y = analysis.specification.y
        rows = functions.rows.toarray()
        covariance = rows @ shah_variance.combined_covariance(contrasts, y, analysis.params) @ rows.T
        values = rows @ shah.shah_effects(analysis.model, analysis.system, y)
        return Estimates.on(float(contrasts.error_df), values, covariance, unknown)

    @functools.cached_property
    def _estimates(self) -> dict[str, Estimates]:
        trial, df = self._trial, self._anova[1]["df"][:"error"]
        between = df[df.index.str.contains("eliminating")].sum()
        unblocked = least_squares_estimates(trial, [trial.replicates])
        return {
            "intra": least_squares_estimates(trial, trial.blocks),
            "inter": inter_block_estimates(trial, self._analysis.params, between),
            # The fixed effects are the same. `Fit.means` would credit a replicate's effect to treatments nested in it.
            "combined": self._combined(unblocked.unknown),
            "unblocked": unblocked,
        }

    def _of(self, analysis: str) -> Estimates:
        if not isinstance(analysis, str) or analysis not in _LACKING:
            raise unknown_name("analysis", analysis, _LACKING)
        return self._estimates[analysis]

    def _finished(self, table: pd.DataFrame, analysis: str, notes: Any = "") -> pd.DataFrame:
        table = with_confidence_limits(table, t_quantile(table["df"].to_numpy(), 1 - self._level))
        notes = np.where(table["estimate"].isna(), _LACKING[analysis], notes)
        return table.assign(note=notes) if (notes != "").any() else table

    def _means(self, analysis: str) -> pd.DataFrame:
        levels = self._trial.levels
        across = analysis == "combined" and not self._trial.evaluation.connected
        note = f"its difference from a treatment of another connected set {ON_TOTALS}" * across
        table = self._finished(self._of(analysis).combinations(np.eye(len(levels))), analysis, note)
        table.insert(0, levels.name, levels)
        return table

    @property
    def intra(self) -> pd.DataFrame:
        """Adjusted means from comparisons within blocks, laid out as `Fit.means`. Errors use the intra-block error."""
        return self._means("intra")

    @property
    def inter(self) -> pd.DataFrame:
        """Means from block totals alone. They exist only if there are enough blocks: one a treatment, at the least."""
        return self._means("inter")

    @property
    def combined(self) -> pd.DataFrame:
        """Means from both, weighted by the estimated variances."""
        return self._means("combined")

    @property
    def means(self) -> pd.DataFrame:
        """Side by side, by treatment: the number of plots, the raw mean and the three estimates."""
        trial = self._trial
        counts = sizes(self._trial.treatments)
        columns = {"plots": counts, "raw": trial.treatments.totals(trial.y) / counts}
        return pd.DataFrame(
            columns | {each: self._means(each)["estimate"].to_numpy() for each in ANALYSES}, trial.levels
        )

    def _tested(self, analysis: str, table: pd.DataFrame, within: pd.DataFrame) -> pd.DataFrame:
        t = table["estimate"] / table["std_error"]
        table = table.assign(t=t, p_value=t_tail(table["df"].to_numpy(), t.to_numpy()))
        on_totals = within["estimate"].isna() & (analysis == "combined")
        return self._finished(table, analysis, np.where(on_totals, ON_TOTALS, ""))

    def pairs(self, analysis: str = "combined") -> pd.DataFrame:
        """First minus second for all pairs, with unadjusted t tests. `fit.pairs` adjusts for multiplicity.

        Parameters
        ----------
        analysis
            "intra", "inter", "combined" or "unblocked".

        Returns
        -------
        pandas.DataFrame
            The columns of `Fit.pairs`.

        Raises
        ------
        JaxblockError
            If the analysis is unknown.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> recovery = jb.recover(trial)
        >>> recovery.pairs()["estimate"].round(2).tolist()
        [-1.63, -4.02, -2.39]
        """
        table = self._tested(analysis, self._of(analysis).pairs(), self._of("intra").pairs())
        levels = self._trial.levels
        first, second = np.triu_indices(len(levels), 1)
        return pd.concat([pd.DataFrame({"first": levels[first], "second": levels[second]}), table], axis=1)

    def contrast(self, weights: ContrastWeights, analysis: str = "combined") -> pd.DataFrame:
        """Weighted sums of the means.

        Parameters
        ----------
        weights
            As for `Fit.contrast`.
        analysis
            "intra", "inter", "combined" or "unblocked".

        Returns
        -------
        pandas.DataFrame
            Each `contrast` with its estimate, error, limits and unadjusted t test.

        Raises
        ------
        JaxblockError
            If a treatment or the analysis is unknown.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> recovery = jb.recover(trial)
        >>> recovery.contrast({"A": -1, "C": 1}, "intra")["estimate"].round(3).tolist()
        [4.0]
        """
        names, matrix = contrast_weights(weights, self._trial.levels)
        table = self._tested(analysis, self._of(analysis).combinations(matrix), self._of("intra").combinations(matrix))
        table.insert(0, "contrast", names)
        return table

    def sed(self, analysis: str = "combined") -> Differences:
        """Standard errors of differences, as `Fit.sed` gives them.

        Parameters
        ----------
        analysis
            "intra", "inter", "combined" or "unblocked".

        Returns
        -------
        Differences
            An object with `matrix`, `minimum`, `mean`, `maximum`, `mean_variance` and `lsd`.

        Raises
        ------
        JaxblockError
            If the analysis is unknown.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> recovery = jb.recover(trial)
        >>> round(float(recovery.sed("intra").mean), 3)
        0.327
        """
        return self._of(analysis).differences(self._trial.levels, self._level)

    @property
    def errors(self) -> pd.DataFrame:
        """For each analysis, the number of estimable `pairs`, and the figures of `sed` over those."""
        rows, figures = {}, ("minimum", "mean", "maximum", "mean_variance", "lsd")
        for analysis in _LACKING:
            found = self.sed(analysis)
            pairs = (int(found.matrix.notna().to_numpy().sum()) - len(found.matrix)) // 2
            rows[analysis] = (pairs, *(getattr(found, each) for each in figures))
        return pd.DataFrame(list(rows.values()), pd.Index(rows, name="analysis"), ["pairs", *figures])

    @property
    def gain(self) -> pd.Series:
        """The mean variance of a difference in the "intra" and in the "unblocked" analysis, over that in the combined
        one, for the pairs that both can estimate. 1.2 is worth a fifth more plots."""
        combined = self._of("combined").pairs()["std_error"] ** 2
        gains = {}
        for analysis in ("intra", "unblocked"):
            variances = self._of(analysis).pairs()["std_error"] ** 2
            gains[analysis] = variances.mean() / combined.where(variances.notna()).mean()
        return pd.Series(gains, name="gain")

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the report by the name of its attribute, with its labels as columns: ready to be written.

        Returns
        -------
        dict
            Data frames by name.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> recovery = jb.recover(trial)
        >>> list(recovery.tables()["means"])
        ['gen', 'plots', 'raw', 'intra', 'inter', 'combined']
        """
        tables = {
            "variances": self.variances.rename("estimate").rename_axis("term"),
            "gain": self.gain.rename_axis("over"),
        }
        names = ("anova", "anova_blocks", "weights", "strata", "roots", "means", "errors")
        tables |= {name: table for name in names if (table := getattr(self, name)) is not None}
        labelled = {name: table.reset_index(allow_duplicates=True) for name, table in tables.items()}
        return labelled | {name: self._means(name) for name in ANALYSES}

    def _sections(self) -> list[Section]:
        trial, means = self._trial, self.means
        tables = {
            "Intra-block analysis of variance": self.anova,
            "With treatments fitted first": self.anova_blocks,
            "Variances": self.variances.to_frame("estimate"),
            "Weights": self.weights,
            "Strata": self.strata,
            "Shah's estimates of rho": self.roots,
            "Treatment means": means.head(recovery_summary.MOST_TREATMENTS),
            "Standard errors of differences": self.errors.query("pairs > 0"),
        }
        found: list[Section] = [recovery_summary.heading(trial, self._analysis, self.design, self.efficiency_factor)]
        if not trial.evaluation.connected:
            confounded = bool(self.pairs()["estimate"].isna().any())
            found.append(recovery_summary.disconnection(self.connected_sets, len(self.lost_contrasts), confounded))
        found += [(title, table.rename_axis(None)) for title, table in tables.items() if table is not None]
        has_inter_block = self.efficiency_factor > 1 - 1e-9 or means["inter"].notna().all()
        pooled = self.roots is not None and len(self.roots) > 1
        return [*found, recovery_summary.notes(trial, self.design, self.gain, self.variances, has_inter_block, pooled)]

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())
