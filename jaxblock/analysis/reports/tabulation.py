"""The tables of one fit that a report is asked for."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.each.trial_tables import weights_of_means
from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fixed.comparisons import usual_adjustment
from jaxblock.analysis.reports.options import ReportOptions
from jaxblock.analysis.reports.result import Result, stacked, table_text
from jaxblock.analysis.residuals.adequacy import overdispersion_note
from jaxblock.analysis.residuals.prediction import new_rows
from jaxblock.analysis.residuals.spatial import located_outliers
from jaxblock.analysis.summary import as_marked_text, model_options, provenance
from jaxblock.errors import listing, warn
from jaxblock.tables.frames import rows_at

_SHARED = ("by", "at", "ddf", "level")


def summary_of(fit: Fit) -> dict[str, Any]:
    names: tuple[str, ...] = ("formula", "method", "converged", "n_obs", "loglik", "reml_criterion", "aic", "bic", "cv")
    names += ("family", "link", "dispersion") * (not fit._is_linear)
    summary = {name: getattr(fit, name) for name in names} | {"status": fit.status.name.lower()}
    return summary | model_options(fit._analysis) | provenance(fit._analysis)


def tabulate(result: Result, fit: Fit, places: Mapping[str, np.ndarray], options: ReportOptions) -> None:
    """Fills the result's summary, tables and text. `places` are the columns that send someone to a plot."""
    result.summary = summary_of(fit) | result.summary
    result.tables = {
        "components": fit.components.reset_index(names="parameter"),
        "coefficients": fit._coefficient_table().reset_index(names="coefficient"),
    }
    report = [options.word(as_marked_text(fit._sections()))]

    def add(name: str, title: str, table: pd.DataFrame) -> None:
        result.tables[name] = table
        report.append(table_text(title, table))

    if options.anova:
        tests = fit.anova(**options.given("ddf", "test", "within", "replicates", "seed"))
        add("anova", "Type III tests of fixed terms", tests.reset_index())
    if options.simple_effects:
        tests = fit.anova(by=options.simple_effects, **options.given("ddf", "at"))
        add("simple_effects", f"Tests within each {listing(options.simple_effects)}", tests.reset_index())
    by_term = _by_term(fit, options)
    for name, terms in options.given(*by_term).items():
        title, table_of = by_term[name]
        parts = {term: table_of(term) for term in terms}
        result.tables[name] = stacked(parts, "term")
        report += [table_text(f"{title} of {term}", table) for term, table in parts.items()]
    if options.predict is not None:
        add("predict", "Predictions", _predictions(fit, options))
    if options.outliers:
        add("outliers", "Outliers", located_outliers(fit._analysis, None, places).reset_index(drop=True))
    if note := overdispersion_note(fit._analysis):
        warn(note)
    result.report = "\n\n".join(report)


def _by_term(fit: Fit, options: ReportOptions) -> dict[str, tuple[str, Callable[[str], pd.DataFrame]]]:
    """For each table that is of a term: its title, and what makes it."""
    shared, letters = options.given(*_SHARED), options.letters and (options.adjust or True)
    kind = options.heritability_kind or "cullis"
    adjust = options.adjust or usual_adjustment(options.controls, options.side or "two-sided")

    def means(term: str) -> pd.DataFrame:
        is_of_predictor = not (options.slopes or options.pairs) or options.of in fit._analysis.specification.codings
        table = fit.means(term, letters=letters, **shared, **options.given("scale", *["of"] * is_of_predictor))
        return (
            table.assign(weight=weights_of_means(fit, term, options.by, options.at)) if options.mean_weights else table
        )

    def selection(term: str) -> pd.DataFrame:
        settings = options.given("by", "at", "scale", "fraction", "lower_is_better", "seed")
        return fit.select(term, checks=checks_among(fit, term, options), **settings)

    return {
        "means": ("Adjusted means", means),
        "select": ("Selection", selection),
        "pairs": (f"Differences (adjustment: {adjust})", lambda term: _pairs(fit, term, adjust, options)),
        "sed": ("Errors of the differences", lambda term: fit.sed(term, **shared).kinds.reset_index()),
        "trends": ("Polynomial trends", lambda term: fit.contrast(term, "poly", **shared)),
        "slopes": (
            f"Slopes in {options.of}",
            lambda term: fit.slopes(term, of=str(options.of), letters=letters, **shared),
        ),
        "blups": ("Predicted effects", fit.blups),
        "genetic_parameters": ("Genetic parameters", fit.genetic_parameters),
        "heritability": (
            "Heritability",
            lambda term: pd.DataFrame({"kind": [kind], "estimate": fit.heritability(term, kind)}),
        ),
    }


def checks_among(fit: Fit, term: str, options: ReportOptions) -> list[Any] | None:
    """Those that this trial has."""
    specification = fit._analysis.specification
    if not options.checks or term not in specification.frame:
        return None
    column = specification.frame[term][specification.model.present]
    grown = [each for each in options.checks if rows_at(column, [each], strict=False).any()]
    if lacking := [str(each) for each in options.checks if each not in grown]:
        warn(f"The checks {listing(sorted(lacking))} are not among the levels of {term}.")
    return grown or None


def _pairs(fit: Fit, term: str, adjust: str, options: ReportOptions) -> pd.DataFrame:
    """A level of a combination of factors is typed and shown with colons, as the term is."""

    def typed(level: Any) -> Any:
        return ":".join(map(str, level)) if isinstance(level, tuple) else level

    shared, controls = options.given(*_SHARED, "scale"), options.controls
    if controls is not None and ":" in term:
        levels = fit.means(term, **shared).iloc[:, : term.count(":") + 1].itertuples(index=False, name=None)
        by_text = {typed(level): level for level in levels}
        controls = [by_text.get(each, each) for each in controls]
    table = fit.pairs(term, control=controls, adjust=adjust, **shared, **options.given("side", "of"))
    return table.assign(first=table["first"].map(typed), second=table["second"].map(typed))


def _predictions(fit: Fit, options: ReportOptions) -> pd.DataFrame:
    terms = [] if options.fixed_only else fit._analysis.specification.written
    settings = options.given("scale", "level", "ddf")
    figures = fit.predict(
        options.predict, not options.fixed_only, interval=options.interval or "confidence", **settings
    )
    rows = new_rows(fit._analysis, options.predict, terms)
    return rows.reset_index(drop=True).join(figures.reset_index(drop=True), lsuffix="_")
