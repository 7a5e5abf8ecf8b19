"""The column `note` of a table of results, and the names of its label columns."""

import collections
import html
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from jaxblock.analysis.fitted.analysis import Analysis


class NotedTable(pd.DataFrame):
    """A data frame that prints a note once, however many rows it is on. Its column `note` is whole."""

    @property
    def _constructor(self) -> type:
        return NotedTable

    def __repr__(self) -> str:
        table, footnotes = with_footnotes(self)
        return "\n".join([repr(table), *footnotes])

    def _repr_html_(self) -> str | None:
        table, footnotes = with_footnotes(self)
        shown = table._repr_html_()
        return shown and shown + "".join(f"<p>{html.escape(each)}</p>" for each in footnotes)


def with_footnotes(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """A note that is on several rows leaves a number there, or nothing if it is on all."""
    plain = pd.DataFrame(table)
    if list(plain.columns).count("note") != 1:
        return plain, []
    notes = [
        list(dict.fromkeys(filter(None, each.split("; ")))) if isinstance(each, str) else [] for each in plain["note"]
    ]
    counts = collections.Counter(note for own in notes for note in own)
    of_all = [note for note, count in counts.items() if count == len(plain) > 1]
    shared = (note for note, count in counts.items() if 1 < count < len(plain))
    marks = {note: f"[{number}]" for number, note in enumerate(shared, 1)}
    left = ["; ".join(marks.get(note, note) for note in own if note not in of_all) for own in notes]
    footnotes = [*[f"Note: {'; '.join(of_all)}"] * bool(of_all), *(f"{mark} {note}" for note, mark in marks.items())]
    return plain.assign(note=left) if any(left) else plain.drop(columns="note"), footnotes


def noted(table: pd.DataFrame, notes: Sequence[str] | np.ndarray | str) -> pd.DataFrame:
    """With these notes after any that it has. A table with nothing to note has no such column."""
    added = np.broadcast_to(np.asarray(notes, object), len(table))
    if not (added != "").any():
        return table
    before = table["note"] if "note" in table else [""] * len(table)
    table = table.assign(note=["; ".join(filter(None, pair)) for pair in zip(before, added, strict=True)])
    return (
        NotedTable(table)
        if table["note"][table["note"] != ""].duplicated().any() or len(set(added)) == 1 < len(added)
        else table
    )


def with_boundary_notes(
    analysis: Analysis, ddf: str | None, table: pd.DataFrame, table_for: Callable[[str], pd.DataFrame]
) -> pd.DataFrame:
    """Notes the rows whose degrees of freedom would differ if a parameter at its bound still counted as estimated."""
    if analysis.inference.negligible_variance is not None:
        lost = (
            table["F"].isna() & (table["num_df"] > 0)
            if "F" in table
            else table["std_error"].isna() & table["estimate"].notna()
        )
        table = noted(table, np.where(lost, "the residual variance is 0, which leaves no error to judge this by", ""))
    if analysis.method_of_df(ddf) != "kenward-roger" or not analysis.at_bound.any():
        return table
    column = "df" if "df" in table else "den_df"
    own = table[column].to_numpy(float)
    other = table_for("pbkrtest")[column].to_numpy(float)
    names = " and ".join(np.array(analysis.model.covariance.reported_names)[analysis.at_bound])
    differs = np.isfinite(own) & np.isfinite(other) & ~np.isclose(own, other, rtol=0.01)
    text = f"{names} is at its bound and counts as known; the df by ddf pbkrtest are"
    return noted(table, [f"{text} {df:.3g}" if used else "" for df, used in zip(other, differs, strict=True)])


def label_names(names: Iterable[str], taken: Collection[str]) -> list[str]:
    """A factor with the name of a column of figures gets an underscore after it."""
    names = list(names)
    found = []
    for name in names:
        renamed = name
        while renamed in taken or (renamed != name and renamed in names):
            renamed += "_"
        found.append(renamed)
    return found
