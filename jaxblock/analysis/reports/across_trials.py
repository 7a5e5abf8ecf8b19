"""The report's table of all trials: a second stage, which weights each trial's means by their precision."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.analysis.fitting import fit
from jaxblock.analysis.reports.contents import FirstStage
from jaxblock.analysis.reports.options import ReportOptions
from jaxblock.analysis.reports.tables import as_html
from jaxblock.errors import JaxblockError, collecting

TRIALS_ACROSS = 6  # in one table, so that it fits a printed page
_METHOD = (
    "These means combine the trials, and weight each by its precision. They allow for the trials in which each was "
    "grown, and are drawn towards the average as far as the trials disagree."
)


def section(trait: str, trials: dict[str, FirstStage], options: ReportOptions) -> str:
    if len(trials) < 2:
        return ""
    try:
        with collecting():
            content = _content(trials, options)
    except JaxblockError as error:
        content = f'<p class="trouble">The trials cannot be combined. {escape(options.explain(error))}</p>'
    return f'<section class="series"><h2>{escape(trait)} in all trials</h2>{content}</section>'


def _content(trials: dict[str, FirstStage], options: ReportOptions) -> str:
    first = next(iter(trials.values()))
    table = _combined({name: each.means for name, each in trials.items()}, first, options)
    own_means = pd.DataFrame({name: each.shown for name, each in trials.items()}).reindex(table.index)
    table["trials"] = own_means.notna().sum(axis=1)
    paragraphs = [f"<p>{_METHOD}</p>"]
    if table["rank"].max() == 1:
        paragraphs.append('<p class="trouble">The trials disagree too much to tell any of these apart.</p>')
    if any(each.without_doubted is not None for each in trials.values()):
        cleaned = {
            name: each.means if each.without_doubted is None else each.without_doubted for name, each in trials.items()
        }
        other = _combined(cleaned, first, options)
        paragraphs.append(_what_changes(table, other))
        table["rank without doubted plots"] = other["rank"]
        table["mean without doubted plots"] = other["mean"]
    table = table.rename_axis(f"{first.term}_" if first.term in table else first.term).reset_index()
    ranking = as_html(table.iloc[:, [1, 0, *range(2, table.shape[1])]])
    own_means = own_means.rename_axis(first.term)
    starts = range(0, own_means.shape[1], TRIALS_ACROSS)
    by_trial = "<br>".join(as_html(own_means.iloc[:, at : at + TRIALS_ACROSS]) for at in starts)
    return f"{''.join(paragraphs)}{ranking}<h3>Means in each trial</h3>{by_trial}"


def _combined(means: dict[str, pd.DataFrame], first: FirstStage, options: ReportOptions) -> pd.DataFrame:
    """By level, with the best first. With the weights of Smith, Cullis and Gilmour the residual variance is 1."""
    long = pd.concat(means, names=["trial", "level"]).reset_index()
    long = long[np.isfinite(long["estimate"]) & (long["weight"] > 0)]
    formula = "estimate ~ trial + (1 | level) + (1 | level:trial)"
    second = fit(formula, long, factors="trial", weights="weight", hold={"residual": 1})
    is_reversed = first.inverse is not None and first.inverse.slope(long["estimate"].to_numpy()).sum() < 0
    found = second.select("level", lower_is_better=options.lower_is_better != is_reversed, draws=0).set_index("level")
    checks = [str(each) for each in options.checks or ()]
    mean, error = found["estimate"].to_numpy(), found["std_error"].to_numpy()
    if first.inverse is not None:
        mean, error = first.inverse.value(mean), error * np.abs(first.inverse.slope(mean))
    table = pd.DataFrame({"mean": mean, "standard error": error}, found.index.astype(str))
    table.insert(0, "rank", found["rank"].array)
    base = table["mean"][table.index.isin(checks)].mean() if checks else mean.mean()
    if first.has_true_zero and base > 0 and mean.min() >= 0:
        table["% of checks" if checks else "% of mean"] = 100 * mean / base
    return table.sort_values("rank", kind="stable")


def _what_changes(table: pd.DataFrame, other: pd.DataFrame) -> str:
    leader, other_leader = table.index[0], other.index[0]
    moves: Any = (other["rank"] - table["rank"]).abs().dropna()
    text = f"{leader} is first with or without the doubted plots."
    if other_leader != leader:
        text = f"The doubted plots decide the first place: without them it is {other_leader}'s. Check them first."
    if moves.max() > 0:
        level = moves.idxmax()
        text += f" Without them {level} moves most, from rank {table['rank'][level]} to {other['rank'][level]}."
    kind = ' class="trouble"' if other_leader != leader else ""
    return f"<p{kind}>{escape(text)}</p>"
