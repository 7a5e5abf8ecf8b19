"""What the HTML report shows of one fit."""

import contextlib
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.cli.arguments import given, mappings
from jaxblock.cli.page_contents import Contents
from jaxblock.cli.page_pictures import drawn
from jaxblock.cli.results import Result
from jaxblock.cli.wording import explain
from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.fitting.trial_tables import located_outliers
from jaxblock.results.fit import Fit
from jaxblock.results.means import TAKEN
from jaxblock.results.random_means import is_random_factor

HIGH_CV, LOW_HERITABILITY = 30.0, 0.2
_TREATMENTS = ("gen", "genotype", "entry", "variety", "cultivar", "line", "hybrid", "clone", "treatment", "trt")
_TITLES = {"anova": "Type III tests of fixed terms", "blups": "Predicted effects"}


def contents_of(
    fit: Fit, result: Result, positions: pd.DataFrame | None, places: Mapping[str, np.ndarray], arguments: Namespace
) -> Contents:
    """A part that this fit cannot give is replaced by the reason."""
    page = Contents()
    terms = arguments.means or _treatment(fit, arguments)

    @contextlib.contextmanager
    def part(title: str) -> Iterator[Callable[[Any], None]]:
        try:
            yield lambda content: page.parts.append((title, content))
        except JaxblockError as error:
            page.parts.append((title, pd.DataFrame({"note": [explain(error, arguments)]})))

    outliers = pd.DataFrame()
    if fit.family == "gaussian":
        with part("Plots to check"):
            outliers = located_outliers(fit, None, places)
            page.outliers = len(outliers)
            page.doubts += _of_outliers(fit, outliers)
    if len(outliers):
        shown = outliers.drop(columns=["record", "residual", "p_value"]).rename(columns={"t": "standard errors away"})
        page.parts.append(("Plots to check", shown))
    for term in terms:
        with part(
            f"{'Predicted' if is_random_factor(fit._analysis.specification, term) else 'Adjusted'} means of {term}"
        ) as add:
            add(table := _ranked(fit, term, arguments))
            if term == terms[0] and table.columns.get_loc("mean") == 2:
                page.means = table.set_index(table.columns[1]).iloc[:, 1:3]
    if not fit._analysis.specification.traits:
        _add_figures(page, fit, terms[0] if terms else None, arguments)
    for name in given(arguments, "anova", "pairs", "blups", "heritability", "genetic_parameters"):
        page.parts.append((_TITLES.get(name, name.replace("_", " ").capitalize()), result.tables[name]))
    with part("Field and residuals") as add:
        add(drawn(fit, positions, outliers.index.to_numpy(int), arguments.details))
    if arguments.details:
        page.details = result.report.partition("\n\n")[0]
        page.parts.append(("Variance components", result.tables["components"].drop(columns="ratio")))
    if arguments.details and not arguments.anova:
        with part(_TITLES["anova"]) as add:
            add(fit.anova(arguments.ddf).reset_index())
    return page


def _treatment(fit: Fit, arguments: Namespace) -> list[str]:
    """A factor that is named as treatments are; else one that the user asked about; else the largest."""
    specification = fit._analysis.specification
    trait = specification.traits and specification.traits.column
    sizes = {each.name: len(each.labels) for each in specification.coding.values if each.levels is not None}
    random = {each.grouping[0]: len(each.levels) for each in specification.written if len(each.grouping) == 1}
    asked = [name for names in given(arguments, "heritability", "blups", "pairs").values() for name in names]
    named = [name for name in sizes | random if name.casefold() in _TREATMENTS]
    largest = sorted(sizes.keys() - {trait}, key=lambda name: (-sizes[name], name))
    return [name for name in (*named, *asked, *largest) if name in sizes | random][:1]


def _ranked(fit: Fit, term: str, arguments: Namespace) -> pd.DataFrame:
    """From the highest down, within each level of any other factors."""
    options: dict[str, Any] = given(arguments, "by", "ddf", "level") | mappings(arguments, "at")
    options["scale"] = arguments.scale or ("link" if fit.link == "identity" else "response")
    table = fit.means(term, letters=arguments.letters and (arguments.adjust or True), **options)
    labels = [name for name in table if name not in TAKEN]
    compared, means = labels[: term.count(":") + 1], table["estimate"]
    groups = table.groupby(labels[len(compared) :], sort=False).ngroup() if labels != compared else 0 * table.index
    base = means.where(np.isfinite(means))
    name = "% of mean"
    if arguments.checks:
        is_check = table[compared[0]].astype(str).isin(arguments.checks)
        if lacking := set(arguments.checks) - set(table[compared[0]].astype(str)):
            warn(f"The checks {listing(sorted(lacking))} are not among the levels of {compared[0]}.")
        base = base.where(is_check)
        name = "% of checks"
    base = base.groupby(groups).transform("mean")
    extras = TAKEN[2:] if arguments.details else ("letters", "note")
    columns = [
        means.groupby(groups).rank(ascending=False, method="min").astype("Int64").rename("rank"),
        table[labels],
        means.rename("mean"),
        (100 * means / base).where((base > 0) & (means.min() >= 0)).rename(name),  # a share needs a true zero
        table["std_error"].rename("standard error"),
        table[[each for each in extras if each in table]],
    ]
    renamed = {each: f"{each}_" for each in ("rank", "mean") if each in labels}
    columns[1] = columns[1].rename(columns=renamed)
    return pd.concat(columns, axis=1).iloc[np.lexsort((-means.to_numpy(), groups))].reset_index(drop=True)


def _add_figures(page: Contents, fit: Fit, term: str | None, arguments: Namespace) -> None:
    """Those of the first screen. One that the model does not define stays empty."""
    page.mean = float(np.nanmean(fit._observed))
    if abs(fit.cv) > HIGH_CV:
        page.doubts.append(f"The CV is {abs(fit.cv):.0f}%.")
    if term is None:
        return
    with contextlib.suppress(JaxblockError):
        page.heritability = fit.heritability(term, arguments.heritability_kind or "cullis")
    if page.heritability < LOW_HERITABILITY:
        page.doubts.append(f"The trial hardly tells the levels of {term} apart.")
    with contextlib.suppress(JaxblockError):
        page.lsd = fit.sed(term, **given(arguments, "ddf")).lsd if fit.family == "gaussian" else np.nan


def _of_outliers(fit: Fit, outliers: pd.DataFrame) -> list[str]:
    if outliers.empty:
        return []
    value, specification = outliers["response"].iloc[0], fit._analysis.specification
    usual = np.nanmedian(specification.response)
    has_slipped = not specification.traits and usual > 0 and value > 0 and not 0.2 < value / usual < 5
    count = "One plot is" if len(outliers) == 1 else f"{len(outliers):,} plots are"
    advice = f", where {usual:.4g} is usual. Check its decimal point." if has_slipped else "."
    return [f"{count} far from what the others predict. The farthest reads {value:.6g}{advice}"]
