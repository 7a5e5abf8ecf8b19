"""A workbook with a sheet for each site, as one table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.tables.careful_reading import Reading, Request, read_grid
from jaxblock.tables.grid import Sheet, folded, text_of

SEARCHED_ROWS = 30  # for the names of columns


def read_stacked(sheets: Mapping[str, Sheet], request: Request, column: str) -> tuple[Reading, list[str]]:
    """With each sheet's name in `column`; and the sheet of each row. The options apply to every sheet."""
    if any(each.sep is not None for each in sheets.values()):
        raise JaxblockError(f"{listing(sheets)} is a text file, which has no sheets. Leave ⟦stack=⟧ out.")
    wanted = [name for name in dict.fromkeys(request.asked) if name != column]
    reference = wanted if wanted and not request.everything else _usual_columns(sheets, request, column)
    used = {name: sheet for name, sheet in sheets.items() if 2 * len(_among(sheet, reference)) >= len(reference)}
    if not used or (absent := set(wanted) - {name for sheet in used.values() for name in _among(sheet, wanted)}):
        largest = max(sheets.values(), key=lambda each: len(each.rows))
        read_grid(largest, _confined(request, wanted))  # which names what is lacking
        raise JaxblockError(f"No sheet of plots has {listing(absent if used else wanted)}. Check the names.")
    if others := [name for name, sheet in sheets.items() if name not in used and sheet.rows]:
        warn(f"The sheets {listing(map(repr, others))} lack the columns of the plots, and are left out.")
    readings = _read(used, request, wanted)
    # Labels may happen to be numbers at one site alone.
    kinds = pd.DataFrame(
        [
            {name: each.dtype.kind in "if" for name, each in own.frame.items() if each.notna().any()}
            for own in readings.values()
        ]
    )
    if mixed := [name for name, each in kinds.items() if each.nunique() > 1]:
        wanted = list(dict.fromkeys([*wanted, *mixed]))
        readings = _read(used, request._replace(labels=[*request.labels, *mixed]), wanted)
    frames = _alike(readings, column)
    frame = pd.concat([own.assign(**{column: name}) for name, own in frames.items()], ignore_index=True)
    frame = _with_one_spelling(frame[[column, *frame.columns.drop(column)]], request.similar_labels)
    doubts = [f"in sheet {name!r}, {doubt}" for name, own in readings.items() for doubt in own.doubts]
    numbers = [number for own in readings.values() for number in own.row_numbers]
    marked = {
        (f"{key} in sheet {name!r}", marker): rows
        for name, own in readings.items()
        for (key, marker), rows in own.marked_missing.items()
    }
    return Reading(frame, doubts, [], {}, numbers, marked), list(frame[column])


def _among(sheet: Sheet, names: list[str]) -> list[str]:
    """Those that are written near its top."""
    texts = {folded(text_of(cell)) for row in sheet.rows[:SEARCHED_ROWS] for cell in row.cells}
    return [name for name in names if folded(name) in texts]


def _usual_columns(sheets: Mapping[str, Sheet], request: Request, column: str) -> list[str]:
    largest = max(sheets.values(), key=lambda sheet: sum(len(row.cells) for row in sheet.rows))
    own = _among(largest, [name for name in request.asked if name != column])
    return [title for title in read_grid(largest, _confined(request, own)).titles if title]


def _confined(request: Request, names: list[str]) -> Request:
    labels, numbers = ([name for name in role if name in names] for role in (request.labels, request.numbers))
    return request._replace(asked=names, everything=request.everything or not names, labels=labels, numbers=numbers)


def _read(sheets: Mapping[str, Sheet], request: Request, wanted: list[str]) -> dict[str, Reading]:
    renamed = list(request.names.values())
    return {
        name: read_grid(
            sheet, _confined(request, [each for each in wanted if each in (*_among(sheet, wanted), *renamed)])
        )
        for name, sheet in sheets.items()
    }


def _alike(readings: Mapping[str, Reading], column: str) -> dict[str, pd.DataFrame]:
    """With each column under its first spelling."""
    spellings: dict[str, str] = {}
    frames = {}
    for name, reading in readings.items():
        if folded(column) in map(folded, reading.titles):
            raise JaxblockError(f"Sheet {name!r} has a column {column!r} already. Give ⟦stack=⟧ a new name.")
        frames[name] = reading.frame.rename(columns=lambda each: spellings.setdefault(folded(each), each))
    for title in spellings.values():
        if lacking := [name for name, frame in frames.items() if title not in frame]:
            warn(f"The sheets {listing(map(repr, lacking))} have no column {title!r}, so it is missing there.")
    return frames


def _with_one_spelling(frame: pd.DataFrame, similar: str) -> pd.DataFrame:
    """Each sheet has been checked for labels that differ only in case or spacing. This is the same between them."""
    for name in (name for name, values in frame.items() if values.dtype.kind not in "if" and similar != "keep"):
        counts = frame[name].value_counts()
        usual = counts.index.to_series().groupby(np.array([folded(each) for each in counts.index])).transform("first")
        if (differs := usual != usual.index).any() and similar == "refuse":
            raise JaxblockError(
                f"Column {name!r} has both {usual[differs].iloc[0]!r} and {usual[differs].index[0]!r}. Correct one, or "
                'pass ⟦similar_labels="merge"⟧ or "keep".'
            )
        frame = frame.assign(**{name: frame[name].map(usual)})
    return frame
