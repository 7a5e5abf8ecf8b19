"""`jaxblock fit` and `jaxblock recover`: one call of the library for each trait."""

import os
import warnings
from argparse import Namespace
from typing import Any

import pandas as pd

import jaxblock as jb
from jaxblock.analysis.each.fit_each import fitted_quietly
from jaxblock.analysis.each.trial_tables import weights_of_means
from jaxblock.analysis.residuals.adequacy import overdispersion_note
from jaxblock.analysis.residuals.spatial import located_outliers
from jaxblock.analysis.summary import as_marked_text, model_options
from jaxblock.cli.arguments import UsageError, given, mappings, reading_options
from jaxblock.cli.destinations import is_page
from jaxblock.cli.report.maps import field_positions
from jaxblock.cli.report.parts import contents_of
from jaxblock.cli.results import Result, recording, stacked, table_text
from jaxblock.cli.structures import structure_options
from jaxblock.cli.wording import worded
from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.tables.sources import TableFile


def run(arguments: Namespace) -> list[Result]:
    if arguments.cache is not None:
        try:
            jb.enable_cache(os.path.expanduser(arguments.cache))
        except OSError as error:
            raise JaxblockError(
                f"Cannot keep a cache in {arguments.cache!r}: {error.strerror}. Name a folder."
            ) from None
    file = TableFile(arguments.file, reading_options(arguments))
    results = _fit_each(file, arguments) if arguments.command == "fit" else _recover_each(file, arguments)
    if left_out := _left_out(file, arguments):
        for result in results:
            result.summary["left_out"] = left_out
    return results


def _left_out(file: TableFile, arguments: Namespace) -> str:
    """What the flags took out of the file."""
    parts = [
        f"{column} {marker} in {len(rows):,} row{'s' * (len(rows) > 1)} ({listing(rows)})"
        for (column, marker), rows in file.marked_missing.items()
    ]
    runs = [f"{each[0]}-{each[-1]}" if len(each) > 1 else str(each[0]) for each in arguments.skip_rows or ()]
    if runs:
        parts.append(f"the file's row{'s' * (runs != [str(arguments.skip_rows[0][0])])} {listing(runs, 20)}")
    return "; ".join(parts)


def _recover_each(file: TableFile, arguments: Namespace) -> list[Result]:
    options = given(arguments, "treatment", "block", "replicate", "method", "covariates", "negative", "ddf", "level")
    results = [Result(trait) for trait in dict.fromkeys(arguments.response)]
    for result in results:
        with recording(result, arguments):
            _recover(result, file, options, arguments)
    return results


def _fit_each(file: TableFile, arguments: Namespace) -> list[Result]:
    left, tilde, _ = arguments.formula.partition("~")
    if arguments.response and tilde and left.strip():
        raise UsageError('The formula has a response, and so has --response. Begin the formula with "~".')
    by = arguments.split or []
    results = []
    fits = fitted_quietly(arguments.formula, file, arguments.response, by, None, _fit_options(arguments))
    positions = field_positions(file, arguments) if is_page(arguments) else None
    for entry in fits._entries:
        results.append(result := Result(entry.trait, dict(zip(by, entry.trial, strict=True))))
        with recording(result, arguments):
            for warning in entry.warnings:
                warnings.warn(warning, stacklevel=1)
            if entry.fit is None:
                raise entry.error or AssertionError
            _tabulate(result, entry.fit, arguments)
            if arguments.outliers:
                result.tables["outliers"] = located_outliers(entry.fit._analysis, None, entry.places).reset_index(
                    drop=True
                )
                result.report += "\n\n" + table_text("Outliers", result.tables["outliers"])
            if note := overdispersion_note(entry.fit._analysis):
                warn(note)
            if is_page(arguments):
                own = None if positions is None else positions.iloc[entry.rows]
                places = dict(entry.places)
                if own is not None:
                    places |= {name: column.to_numpy() for name, column in own.items()}
                result.page = contents_of(entry.fit, result, own, places, arguments)
                result.page.model = _model(entry.fit, arguments)
    return results


def _fit_options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, "method", "negative", "max_iterations", "device", "precision", "quadrature")
    return options | mappings(arguments, "start") | structure_options(arguments)


def _summary(fit: "jb.Fit", arguments: Namespace) -> dict[str, Any]:
    names: tuple[str, ...] = ("formula", "method", "converged", "n_obs", "loglik", "reml_criterion", "aic", "bic", "cv")
    names += ("family", "link", "dispersion") * (fit.family != "gaussian")
    summary = {name: getattr(fit, name) for name in names} | {"status": fit.status.name.lower()}
    return summary | _model(fit, arguments)


def _model(fit: "jb.Fit", arguments: Namespace) -> dict[str, str]:
    of_relatives = given(arguments, "groups", "genomic", "blend", "tau", "omega", "no_tune")
    typed = {name: " ".join(each) if isinstance(each, list) else str(each) for name, each in of_relatives.items()}
    return model_options(fit._analysis) | typed


def _tabulate(result: Result, fit: "jb.Fit", arguments: Namespace) -> None:
    coefficients = fit._coefficient_table()
    result.summary = _summary(fit, arguments)
    result.tables = {
        "components": fit.components.reset_index(names="parameter"),
        "coefficients": coefficients.reset_index(names="coefficient"),
    }
    report = [worded(as_marked_text(fit._sections()), arguments)]
    if arguments.anova:
        result.tables["anova"] = fit.anova(arguments.ddf, **given(arguments, "test")).reset_index()
        report.append(table_text("Type III tests of fixed terms", result.tables["anova"]))

    shared: dict[str, Any] = given(arguments, "by", "ddf", "level", "scale") | mappings(arguments, "at")
    letters = arguments.letters and (arguments.adjust or True)
    kind = arguments.heritability_kind or "cullis"
    adjust = arguments.adjust or ("tukey" if arguments.control is None else "dunnett")

    def means(term: str) -> pd.DataFrame:
        table = fit.means(term, letters=letters, **shared)
        if not arguments.mean_weights:
            return table
        return table.assign(weight=weights_of_means(fit, term, shared.get("by"), shared.get("at")))

    requests: dict[str, tuple[str, Any]] = {
        "means": ("Adjusted means", means),
        "pairs": (f"Differences (adjustment: {adjust})", lambda term: _pairs(fit, term, adjust, arguments, shared)),
        "blups": ("Predicted effects", fit.blups),
        "genetic_parameters": ("Genetic parameters", fit.genetic_parameters),
        "heritability": (
            "Heritability",
            lambda term: pd.DataFrame({"kind": [kind], "estimate": fit.heritability(term, kind)}),
        ),
    }
    for name, terms in given(arguments, *requests).items():
        title, tabulate = requests[name]
        parts = {term: tabulate(term) for term in terms}
        result.tables[name] = stacked(parts, "term")
        report += [table_text(f"{title} of {term}", table) for term, table in parts.items()]
    result.report = "\n\n".join(report)


def _pairs(fit: "jb.Fit", term: str, adjust: str, arguments: Namespace, shared: dict[str, Any]) -> pd.DataFrame:
    """A level of a combination of factors is typed and shown with colons, as the term is."""

    def typed(level: Any) -> Any:
        return ":".join(map(str, level)) if isinstance(level, tuple) else level

    control = arguments.control
    if control is not None and ":" in term:
        levels = fit.means(term, **shared).iloc[:, : term.count(":") + 1].itertuples(index=False, name=None)
        control = next((level for level in levels if typed(level) == control), control)
    table = fit.pairs(term, control=control, adjust=adjust, **shared)
    return table.assign(first=table["first"].map(typed), second=table["second"].map(typed))


def _recover(result: Result, file: TableFile, options: dict[str, Any], arguments: Namespace) -> None:
    found = jb.recover(file, str(result.trait), **options)
    result.report = worded(as_marked_text(found._sections()), arguments)
    result.tables = found.tables()
    result.summary = _summary(found.fit, arguments) | {
        "design": str(found.design),
        "efficiency_factor": found.efficiency_factor,
    }
    wanted = arguments.table or ()
    # These two grow as the square of the number of treatments.
    if "pairs" in wanted:
        result.tables["pairs"] = found.pairs()
    if "lost_contrasts" in wanted:
        weights = found.lost_contrasts.rename_axis(columns="treatment").stack()
        result.tables["lost_contrasts"] = weights.reset_index(name="weight")
    for name in wanted:
        if result.table(name) is None:
            reason = "equal blocks" if name == "strata" else '⟦method="shah"⟧'
            raise JaxblockError(f"There is no table {name!r}, which needs {reason}. Leave it out of ⟦table=⟧.")
