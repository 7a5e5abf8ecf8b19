"""`Fits`: what `fit_each` returns."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd

from jaxblock.analysis.each.entry import Entry
from jaxblock.analysis.each.trial_tables import sheets_by_trial, weights_of_means
from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fixed.covariate_values import At
from jaxblock.analysis.fixed.means import Names
from jaxblock.analysis.notes import NotedTable, label_names
from jaxblock.analysis.random.means import is_random_factor
from jaxblock.analysis.reports.handing_over import Handover, with_ending
from jaxblock.analysis.residuals.spatial import located_outliers
from jaxblock.analysis.summary import model_options, provenance
from jaxblock.argument_types import Label
from jaxblock.errors import JaxblockError, listing, marked, unknown_name, warn
from jaxblock.tables.writing import write_tables

FIGURES = ("n_obs", "loglik", "reml_criterion", "aic", "bic", "cv")


class MeansOptions(TypedDict, total=False):
    ddf: str | None
    level: float
    at: At
    letters: bool | str
    scale: str


class SelectOptions(TypedDict, total=False):
    checks: Label | Sequence[Label] | None
    fraction: float
    lower_is_better: bool
    candidates: Sequence[Label] | None
    at: At
    scale: str
    draws: int
    seed: int


class PairsOptions(TypedDict, total=False):
    control: Label | Sequence[Label] | None
    ddf: str | None
    adjust: str | None
    level: float
    at: At
    scale: str
    side: str
    of: str | None


class NotFitted(JaxblockError, KeyError):
    """A KeyError too, since the key is not in the mapping."""

    def __str__(self) -> str:
        return str(self.args[0])  # a KeyError would show it in quotation marks


class Fits(Mapping[Any, Fit]):
    """The result of `jb.fit_each`. Its tables are long, and led by the columns `by` and `trait`.

    `fits["S1", "yield"]` is one `Fit`; without `by`, `fits["yield"]`. Iterating gives the keys of those fitted.
    """

    def __init__(self, by: Sequence[str], entries: Sequence[Entry]) -> None:
        self._by, self._entries = list(by), list(entries)
        self._by_key = {entry.key: entry for entry in entries}

    def __getitem__(self, key: Label) -> Fit:
        if key not in self._by_key:
            raise KeyError(str(unknown_name("fit", key, self._by_key)))
        entry = self._by_key[key]
        if entry.fit is None:
            raise NotFitted(f"{key!r} could not be fitted. {entry.error}")
        return entry.fit

    def __contains__(self, key: object) -> bool:
        return key in self._by_key and self._by_key[key].fit is not None

    def __iter__(self) -> Iterator[Any]:
        return (entry.key for entry in self._entries if entry.fit)

    def __len__(self) -> int:
        return sum(entry.fit is not None for entry in self._entries)

    def __repr__(self) -> str:
        counts = pd.Series([entry.status for entry in self._entries]).value_counts()
        return f"Fits({', '.join(f'{count:,} {status}' for status, count in counts.items())}; see .summary)"

    def _led(self, parts: Mapping[Entry, pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat(parts.values(), ignore_index=True) if parts else pd.DataFrame()
        keys = [(*entry.trial, entry.trait) for entry in parts]
        names = label_names([*self._by, "trait"], list(table.columns))
        names[-1] += "_" * (names[-1] in names[:-1])
        lengths = [len(each) for each in parts.values()]
        owners = np.repeat(range(len(keys)), lengths)
        leading = pd.DataFrame(keys, columns=names).iloc[owners]
        table = pd.concat([leading.reset_index(drop=True), table], axis=1)
        return NotedTable(table) if any(isinstance(each, NotedTable) for each in parts.values()) else table

    def _stacked(self, tabulate: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        """A fit that cannot give the table is left out, with a warning. If none can, the error is raised."""
        parts, errors = {}, {}
        for entry in (entry for entry in self._entries if entry.fit):
            try:
                parts[entry] = tabulate(self[entry.key])
            except JaxblockError as error:
                errors[entry.key] = error
        if errors and not parts:
            raise next(iter(errors.values()))
        if errors:
            message = f"The table leaves out {listing(errors)}. {marked(next(iter(errors.values())))}"
            warn(message)
        return self._led(parts)

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each trait of each trial: `status`, `converged`, the likelihood's figures, and any `message`."""

        def row(entry: Entry) -> pd.DataFrame:
            messages = dict.fromkeys(str(each) for each in (entry.error, *entry.warnings) if each)
            figures = {name: getattr(entry.fit, name, 0 if name == "n_obs" else np.nan) for name in FIGURES}
            converged = bool(entry.fit and entry.fit.converged)
            state = entry.choice | {"status": entry.status, "converged": converged}
            return pd.DataFrame([state | figures | {"message": " ".join(messages)}])

        return self._led({entry: row(entry) for entry in self._entries})

    @property
    def components(self) -> pd.DataFrame:
        """`Fit.components` of every fit, with the names in the column `parameter`."""
        return self._stacked(lambda fit: fit.components.reset_index(names="parameter"))

    def means(
        self, term: Names, by: Names | None = None, *, weights: bool = False, **options: Unpack[MeansOptions]
    ) -> pd.DataFrame:
        """The adjusted means of every fit.

        Parameters
        ----------
        term
            As for `Fit.means`.
        by
            As for `Fit.means`.
        weights
            Adds `weight`, for a second stage across trials: the diagonal of the inverse of the covariance of a trial's
            means (Smith, Cullis and Gilmour, 2001).
        **options
            Any other argument of `Fit.means`.

        Returns
        -------
        pandas.DataFrame
            A long table.

        Raises
        ------
        JaxblockError
            If no fit has the term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> jb.fit_each("~ gen + (1 | block)", trial, ["y"]).means("gen", weights=True).shape
        (3, 8)
        """

        if weights and options.get("scale", "link") != "link":
            raise JaxblockError("A second stage is analysed on the scale of the first. Leave out ⟦scale=⟧.")

        def table(fit: Fit) -> pd.DataFrame:
            means = fit.means(term, by, **options)
            return means.assign(weight=weights_of_means(fit, term, by, options.get("at"))) if weights else means

        return self._stacked(table)

    def pairs(self, term: Names, by: Names | None = None, **options: Unpack[PairsOptions]) -> pd.DataFrame:
        """The differences of means in every fit.

        Parameters
        ----------
        term
            As for `Fit.pairs`.
        by
            As for `Fit.pairs`.
        **options
            Any other argument of `Fit.pairs`.

        Returns
        -------
        pandas.DataFrame
            A long table.

        Raises
        ------
        JaxblockError
            If no fit has the term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> len(jb.fit_each("~ gen + (1 | block)", trial, ["y"]).pairs("gen", control="A"))
        2
        """
        return self._stacked(lambda fit: fit.pairs(term, by, **options))

    def select(self, term: str, by: Names | None = None, **options: Unpack[SelectOptions]) -> pd.DataFrame:
        """The selection in every fit.

        Parameters
        ----------
        term
            As for `Fit.select`.
        by
            As for `Fit.select`.
        **options
            Any other argument of `Fit.select`.

        Returns
        -------
        pandas.DataFrame
            A long table.

        Raises
        ------
        JaxblockError
            If no fit has the term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> jb.fit_each("~ gen + (1 | block)", trial, ["y"]).select("gen")["gen"].tolist()
        ['C', 'B', 'A']
        """
        return self._stacked(lambda fit: fit.select(term, by, **options))

    def anova(self, ddf: str | None = None, *, kind: str = "marginal", test: str = "wald") -> pd.DataFrame:
        """The F tests of every fit.

        Parameters
        ----------
        ddf
            As for `Fit.anova`.
        kind
            As for `Fit.anova`.
        test
            As for `Fit.anova`.

        Returns
        -------
        pandas.DataFrame
            A long table, with the names of the terms in the column `term`.

        Raises
        ------
        JaxblockError
            If an option is unknown.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> jb.fit_each("~ gen + (1 | block)", trial, ["y"]).anova()["term"].tolist()
        ['gen']
        """
        return self._stacked(lambda fit: fit.anova(ddf, kind=kind, test=test).reset_index())

    def blups(self, term: str) -> pd.DataFrame:
        """The predicted effects of a random term in every fit.

        Parameters
        ----------
        term
            As for `Fit.blups`.

        Returns
        -------
        pandas.DataFrame
            A long table.

        Raises
        ------
        JaxblockError
            If no fit has the term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> len(jb.fit_each("~ gen + (1 | block)", trial, ["y"]).blups("block"))
        4
        """
        return self._stacked(lambda fit: fit.blups(term))

    def heritability(self, term: str, kind: str = "cullis") -> pd.DataFrame:
        """The heritability of a factor's means in every fit.

        Parameters
        ----------
        term
            As for `Fit.heritability`.
        kind
            As for `Fit.heritability`.

        Returns
        -------
        pandas.DataFrame
            A row for each fit, with the column `heritability`.

        Raises
        ------
        JaxblockError
            If no fit has the term.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> list(jb.fit_each("~ (1 | gen) + (1 | block)", trial, ["y"]).heritability("gen"))
        ['trait', 'heritability']
        """
        return self._stacked(lambda fit: pd.DataFrame({"heritability": [fit.heritability(term, kind)]}))

    def outliers(self, limit: float | None = None) -> pd.DataFrame:
        """The outliers of every fit, with what is needed to find each plot.

        Parameters
        ----------
        limit
            As for `Fit.outliers`.

        Returns
        -------
        pandas.DataFrame
            A long table: the plot's `record` in the data; any columns plot, row, col, column or range; and the
            columns of `Fit.outliers`.

        Raises
        ------
        JaxblockError
            If the fits are not Gaussian.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> list(jb.fit_each("~ gen + (1 | block)", trial, ["y"]).outliers(limit=0))[:5]
        ['trait', 'record', 'gen', 'block', 'response']
        """
        places = {id(entry.fit): entry.places for entry in self._entries}
        return self._stacked(lambda fit: located_outliers(fit._analysis, limit, places[id(fit)]))

    def to_excel(
        self,
        path: str | os.PathLike[str],
        term: str,
        *,
        checks: Label | Sequence[Label] | None = None,
        fraction: float = 0.1,
        lower_is_better: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Writes the first stage as a workbook: the sheets of `Fit.to_excel`, heritability, and one for each trial.

        Parameters
        ----------
        path
            Ending in .xlsx.
        term
            The treatments. If they are fixed, their means have second-stage weights.
        checks
            As for `Fit.to_excel`.
        fraction
            As for `Fit.select`.
        lower_is_better
            As for `Fit.select`.
        overwrite
            Whether to replace a file that is there.

        Returns
        -------
        None
            The file appears whole or not at all. A sheet that the model does not allow is left out, with a warning.

        Raises
        ------
        JaxblockError
            If no fit has the term, or the file cannot be written.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> jb.fit_each("~ gen + (1 | block)", trial, ["y"]).to_excel("season.xlsx", "gen")
        """
        is_random = any(is_random_factor(fit._analysis.specification, term) for fit in self.values())
        means = self.means(term, weights=not is_random)
        analyses = (each.fit and each.fit._analysis for each in self._entries)
        models = [model_options(each) | provenance(each) if each else {} for each in analyses]
        summary = self.summary
        stated = pd.DataFrame(models).rename(columns=lambda name: f"{name}_" if name in summary else name)
        sheets = {"summary": summary.join(stated)}
        for name, tabulate in (("heritability", lambda: self.heritability(term)), ("outliers", self.outliers)):
            try:
                sheets[name] = tabulate()
            except JaxblockError as error:
                warn(f"The workbook has no sheet of {name}. {marked(error)}")
        sheets["means"] = means
        usual = Handover.of(self._entries, self._by, term, checks, fraction, lower_is_better).sheets()
        by_trial = sheets_by_trial(means, len(self._by), [*sheets, *usual])
        added = {name: table for name, table in usual.items() if name not in sheets}
        write_tables(sheets | by_trial | added, with_ending(path, [".xlsx"]), overwrite=overwrite)

    def to_html(
        self,
        path: str | os.PathLike[str],
        term: str,
        *,
        checks: Label | Sequence[Label] | None = None,
        fraction: float = 0.1,
        lower_is_better: bool = False,
        details: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Writes the command's page: a summary with the doubtful trials first, all trials combined, and then each.

        Parameters
        ----------
        path
            Ending in .html.
        term
            The treatments.
        checks
            As for `Fit.to_excel`.
        fraction
            As for `Fit.select`.
        lower_is_better
            As for `Fit.select`.
        details
            As for `Fit.to_html`.
        overwrite
            Whether to replace a file that is there.

        Returns
        -------
        None
            The file appears whole or not at all.

        Raises
        ------
        JaxblockError
            If no fit has the term, or the file cannot be written.

        Examples
        --------
        >>> import jaxblock as jb
        >>> trial = {"gen": list("ABBCCAABC"), "block": list("PPQQRRSSS"), "y": [4, 6, 9, 11, 7, 3, 6, 7, 10]}
        >>> jb.fit_each("~ gen + (1 | block)", trial, ["y"]).to_html("season.html", "gen")
        """
        handover = Handover.of(self._entries, self._by, term, checks, fraction, lower_is_better)
        handover.write_page(path, details, overwrite)
