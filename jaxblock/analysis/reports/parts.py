"""What the HTML report shows of one fit."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.each.trial_tables import weights_of_means
from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fitted import related_fits
from jaxblock.analysis.fixed.means import TAKEN
from jaxblock.analysis.fixed.scales import inverse_of
from jaxblock.analysis.random.means import is_random_factor
from jaxblock.analysis.reports.contents import Contents, FirstStage
from jaxblock.analysis.reports.maps import drawn
from jaxblock.analysis.reports.options import ReportOptions
from jaxblock.analysis.reports.result import Result
from jaxblock.analysis.reports.tabulation import checks_among
from jaxblock.analysis.residuals.spatial import located_outliers
from jaxblock.analysis.summary import model_options
from jaxblock.errors import JaxblockError, collecting, listing, warn
from jaxblock.model.formulas.transformations import Inverse

HIGH_CV, LOW_HERITABILITY = 30.0, 0.2
_TREATMENTS = ("gen", "genotype", "entry", "variety", "cultivar", "line", "hybrid", "clone", "treatment", "trt")
_TITLES = {"anova": "Type III tests of fixed terms", "blups": "Predicted effects", "sed": "Errors of differences"}
_SHOWN_AS_THEY_ARE = (
    *("anova", "simple_effects", "pairs", "sed", "trends", "slopes", "blups", "heritability", "genetic_parameters"),
    "predict",
)
_OF_SELECTION = {"p_better": "beats checks", "p_top": "among the best", "selected": "selected"}


def contents_of(
    fit: Fit, result: Result, positions: pd.DataFrame | None, places: Mapping[str, np.ndarray], options: ReportOptions
) -> Contents:
    """A part that this fit cannot give is replaced by the reason."""
    page = Contents(model=model_options(fit._analysis))
    page.model["formula"] = "~" + fit.formula.partition("~")[2]  # the trait is in each title
    terms = list(dict.fromkeys([*(options.means or ()), *(options.select or ())])) or _treatment(fit, options)

    @contextlib.contextmanager
    def part(title: str) -> Iterator[Callable[[Any], None]]:
        try:
            yield lambda content: page.parts.append((title, content))
        except JaxblockError as error:
            page.parts.append((title, pd.DataFrame({"note": [options.explain(error)]})))

    outliers = pd.DataFrame()
    if fit._is_linear:
        with part("Plots to check"):
            outliers = located_outliers(fit._analysis, None, places)
            page.outliers = len(outliers)
            page.doubts += _of_outliers(fit, outliers)
    if len(outliers):
        shown = outliers.drop(columns=["record", "residual", "p_value"]).rename(
            columns={"t": "standard errors away", "file_row": "row of the file"}
        )
        page.parts.append(("Plots to check", shown))
    for term in terms:
        with part(
            f"{'Predicted' if is_random_factor(fit._analysis.specification, term) else 'Adjusted'} means of {term}"
        ) as add:
            add(table := _ranked(fit, term, options))
            if options.split and term == terms[0] and table.columns.get_loc("mean") == 2:
                shown = table.set_index(table.columns[1])["mean"].rename(index=str)
                page.first_stage = _first_stage(fit, term, shown, outliers.index.to_numpy(int), options)
    if not fit._analysis.specification.traits:
        _add_figures(page, fit, terms[0] if terms else None, options)
    for name in options.given(*_SHOWN_AS_THEY_ARE):
        page.parts.append((_TITLES.get(name, name.replace("_", " ").capitalize()), result.tables[name]))
    with part("Field and residuals") as add:
        add(drawn(fit, positions, outliers.index.to_numpy(int), options.details))
    if options.details:
        page.details = result.report.partition("\n\n")[0]
        page.parts.append(("Variance components", result.tables["components"].drop(columns="ratio")))
    if options.details and not options.anova:
        with part(_TITLES["anova"]) as add:
            add(fit.anova(options.ddf).reset_index())
    return page


def _treatment(fit: Fit, options: ReportOptions) -> list[str]:
    """A factor that is named as treatments are; else one that the user asked about; else the largest."""
    specification = fit._analysis.specification
    trait = specification.traits and specification.traits.column
    sizes = {each.name: len(each.labels) for each in specification.coding.values if each.levels is not None}
    random = {each.grouping[0]: len(each.levels) for each in specification.written if len(each.grouping) == 1}
    asked = [name for names in options.given("heritability", "blups", "pairs").values() for name in names]
    named = [name for name in sizes | random if name.casefold() in _TREATMENTS]
    largest = sorted(sizes.keys() - {trait}, key=lambda name: (-sizes[name], name))
    return [name for name in (*named, *asked, *largest) if name in sizes | random][:1]


def _to_response(fit: Fit) -> tuple[Inverse | None, bool]:
    """From the scale of the analysis; and whether the result is a quantity, of which a percentage can be taken."""
    try:
        return inverse_of(fit._analysis, "response"), fit.family != "ordinal"
    except JaxblockError:
        return None, False


def _first_stage(fit: Fit, term: str, shown: pd.Series, doubted: np.ndarray, options: ReportOptions) -> FirstStage:
    at = options.at

    def weighted_means(analysis: Any) -> pd.DataFrame:
        if is_random_factor(analysis.specification, term):  # predictions would be shrunk a second time
            (random, *_) = (each for each in analysis.specification.written if each.grouping == (term,))
            analysis = related_fits.made_fixed(analysis, random)
        own = Fit(analysis)
        table = own.means(term, at=at, ddf="asymptotic").assign(weight=weights_of_means(own, term, None, at))
        return table.set_index(table.columns[0])[["estimate", "weight"]].rename(index=str)

    with collecting():  # the fit itself has given any warnings
        means = weighted_means(fit._analysis)
        without = weighted_means(related_fits.without_plots(fit._analysis, doubted)) if len(doubted) else None
    inverse, is_quantity = _to_response(fit)
    if options.scale == "link" and inverse is not None:
        inverse, is_quantity = None, False
    return FirstStage(term, means, without, shown, inverse, is_quantity)


def _ranked(fit: Fit, term: str, options: ReportOptions) -> pd.DataFrame:
    """With the best first, within each level of any other factors."""
    inverse, is_quantity = _to_response(fit)
    scale = options.scale or ("link" if inverse is None else "response")
    letters = options.letters and (options.adjust or True)
    table = fit.means(term, letters=letters, scale=scale, **options.given("by", "ddf", "level", "at"))
    labels = [name for name in table if name not in TAKEN]
    chosen = _selection(fit, term, table[labels], scale, options)
    compared, means = labels[: term.count(":") + 1], table["estimate"]
    groups = table.groupby(labels[len(compared) :], sort=False).ngroup() if labels != compared else 0 * table.index
    responses = means if inverse is None or scale == "response" else 0 * means + inverse.value(means.to_numpy())
    base = responses.where(np.isfinite(responses) & is_quantity)
    name = "% of mean"
    if options.checks:
        checks = set(map(str, options.checks))
        is_check = table[compared[0]].astype(str).isin(checks)
        if lacking := checks - set(table[compared[0]].astype(str)):
            warn(f"The checks {listing(sorted(lacking))} are not among the levels of {compared[0]}.")
        base = base.where(is_check)
        name = "% of checks"
    base = base.groupby(groups).transform("mean")
    extras = TAKEN[2:] if options.details else ("letters", "note")
    columns = [
        chosen["rank"],
        table[labels],
        means.rename("mean"),
        (100 * responses / base).where((base > 0) & (responses.min() >= 0)).rename(name),  # a share needs a true zero
        table["std_error"].rename("standard error"),
        chosen[[each for each in _OF_SELECTION if each in chosen and term in (options.select or ())]].rename(
            columns=_OF_SELECTION
        ),
        table[[each for each in extras if each in table]],
    ]
    renamed = {each: f"{each}_" for each in ("rank", "mean") if each in labels}
    columns[1] = columns[1].rename(columns=renamed)
    order = np.lexsort((chosen["rank"].to_numpy(float, na_value=np.inf), groups))
    return pd.concat(columns, axis=1).iloc[order].reset_index(drop=True)


def _selection(fit: Fit, term: str, labels: pd.DataFrame, scale: str, options: ReportOptions) -> pd.DataFrame:
    """In the order of the means, which have these labels."""
    settings = options.given("by", "at", "fraction", "lower_is_better", "seed")
    with collecting():  # the ranking names any check that is lacking
        settings |= {"checks": checks_among(fit, term, options)} if term in (options.select or ()) else {"draws": 0}
    table = fit.select(term, scale=scale, **settings)
    rows = pd.MultiIndex.from_frame(table.iloc[:, : labels.shape[1]]).get_indexer(pd.MultiIndex.from_frame(labels))
    table = table.iloc[rows].set_axis(labels.index)
    return table.assign(selected=np.where(table["selected"], "yes", ""))


def _add_figures(page: Contents, fit: Fit, term: str | None, options: ReportOptions) -> None:
    """Those of the first screen. One that the model does not define stays empty."""
    inverse = _to_response(fit)[0] if fit._is_linear and options.scale != "link" else None
    page.mean = float(np.nanmean(fit._observed if inverse is None else inverse.value(fit._observed)))
    if fit.cv > HIGH_CV:
        page.doubts.append(f"The CV is {fit.cv:.0f}%.")
    if term is None:
        return
    with contextlib.suppress(JaxblockError):
        page.heritability = fit.heritability(term, options.heritability_kind or "cullis")
    if page.heritability < LOW_HERITABILITY:
        page.doubts.append(f"The trial hardly tells the levels of {term} apart.")
    with contextlib.suppress(JaxblockError):
        page.lsd = fit.sed(term, **options.given("ddf")).lsd if fit._is_linear and inverse is None else np.nan


def _of_outliers(fit: Fit, outliers: pd.DataFrame) -> list[str]:
    if outliers.empty:
        return []
    value, specification = outliers["response"].iloc[0], fit._analysis.specification
    usual = np.nanmedian(specification.response)
    if (inverse := _to_response(fit)[0]) is not None:
        value, usual = inverse.value(np.array([value, usual]))
    has_slipped = not specification.traits and usual > 0 and value > 0 and not 0.2 < value / usual < 5
    count = "One plot is" if len(outliers) == 1 else f"{len(outliers):,} plots are"
    advice = f", where {usual:.4g} is usual. Check its decimal point." if has_slipped else "."
    where = f" It is in row {outliers['file_row'].iloc[0]} of the file." if "file_row" in outliers else ""
    return [f"{count} far from what the others predict. The farthest reads {value:.6g}{advice}{where}"]
