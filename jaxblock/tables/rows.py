"""Rows under the header that are not plots: notes, totals, repeated headers and rows whose fields have slipped."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Container, Sequence

from jaxblock.tables.grid import Cell, Row, Sheet, cell_at, folded, rows_option, shown, text_of
from jaxblock.tables.numerals import is_word, numeral, rough_value

SUMMARY_WORDS = (
    r"(sub)?totals?|totale|totaal|sum|suma|soma|somme|summe|gesamt|means?|averages?|avg|moyenne|mittel(wert)?"
    r"|m[eé]dia|promedio|gemiddelde?|median|min(imum)?|max(imum)?|lsd|hsd|c\.?v|s\.?e\.?[dm]?|s\.?d|st\.?dev|std"
    r"|(over)?all|итого|всего|среднее|合计|总计|合計|平均|합계|평균"
)
# "Mean", "Grand total", "R1 Total", "Total R1", "LSD (5%)"
_SUMMARY = re.compile(rf"(\S+ )?({SUMMARY_WORDS})(\W[\W\d]*| \S+)?", re.IGNORECASE)
_PROSE = re.compile(r"^[#*`]|[\s:=]")
_RULE = re.compile(r"[-=_+|: ]*")


def without_notes(header: Row, body: list[Row], keep_rows: Container[int]) -> list[Row]:
    """The body without a rule under the header, comment lines and footnotes, none of which holds a value."""

    def lone_text(row: Row) -> str:
        filled = [cell for cell in row.cells if cell]
        if len(filled) != 1 or row.number in keep_rows:
            return ""
        return text_of(filled[0]) if is_word(filled[0]) else ""

    def is_comment(row: Row) -> bool:
        return text_of(row.cells[0]).startswith("# ") and bool(lone_text(row))

    if sum(map(bool, header.cells)) < 2:
        return body
    if body and body[0].number not in keep_rows and _is_rule(body[0]):
        body = body[1:]
    body = [row for row in body if not is_comment(row)]
    end = len(body)
    while end and lone_text(body[end - 1]):
        end -= 1
    if not end:  # a list of entries whose other columns are still to be filled in
        return body
    if end == len(body):
        return body
    labels = {cell for row in body[:end] for cell in row.cells}
    for index in range(end, len(body)):
        text = lone_text(body[index])
        set_apart = body[index].number > body[index - 1].number + 1
        # "Golden Rain" alone on the last row is a plot with nothing recorded, if the label is known.
        if text not in labels and (set_apart or _PROSE.search(text)):
            return body[:index] + [row for row in body[index:] if row.number in keep_rows]
    return body


def _is_rule(row: Row) -> bool:
    """Dashes under the names. One sign in every cell is rather the untreated plot of a factorial, with no yield."""
    texts = [text_of(cell) for cell in row.cells]
    is_long = any(len(text) != 1 for text in texts)
    has_several = sum(map(bool, texts)) > 1
    return is_long and has_several and all(map(_RULE.fullmatch, texts))


def refuse_repeated_header(grid: Sheet, header: Row, body: Sequence[Row], keep_rows: Container[int]) -> None:
    names = {folded(text_of(cell)) for cell in header.cells if is_word(cell)}
    distinct = {cell for row in body for cell in row.cells}
    repeated_names = {cell for cell in distinct if folded(text_of(cell)) in names}
    least = max(min(2, len(names)), len(names) // 2 + 1)
    repeats = [
        row
        for row in (body if repeated_names else ())
        if row.number not in keep_rows and len(repeated_names.intersection(row.cells)) >= least
    ]
    if not repeats:
        return

    def spelling(row: Row) -> dict[int, str]:
        return {at: folded(text_of(cell)) for at, cell in enumerate(row.cells) if cell}

    for row in repeats:
        if spelling(row) != spelling(header):
            raise grid.error(
                f"row {row.number} is a second header, unlike the one in row {header.number}, so the columns below it "
                "may be different ones. Put each table on its own sheet, or leave the second out with "
                f"⟦skip_rows=range({row.number}, {body[-1].number + 1})⟧."
            )
    first = next(cell for cell in repeats[0].cells if cell)
    raise grid.error(
        f"row {repeats[0].number} repeats the header, from column {shown(first)} on. If the rows below it continue "
        f"the same table, give {rows_option('skip_rows', (row.number for row in repeats))}."
    )


def refuse_ragged(grid: Sheet, names: Sequence[str], body: Sequence[Row], keep_rows: Container[int]) -> None:
    """One separator too many or too few moves every later value into the wrong column."""
    width = len(names)
    lengths = Counter(len(row.cells) for row in body)
    if grid.sep is None or set(lengths) == {width}:
        return
    regular = [row for row in body if len(row.cells) == width]
    last = max((at for at, name in enumerate(names) if name), default=0)
    # An empty surplus field is harmless, unless it may be an empty last cell that was pushed along.
    if len(lengths) == 1:
        harmless_surplus = not (grid.sep == "," and _may_be_split_numbers(body, last))
    else:
        harmless_surplus = bool(regular) and all(row.cells[last] for row in regular)
    # Typists leave off separators before a last column that is seldom used, such as notes.
    filled = Counter(at for row in body for at, cell in enumerate(row.cells) if cell)
    usually_filled = [at for at in filled if at < width and 2 * filled[at] > len(body)]
    needed = 1 + max(usually_filled, default=0)
    # A short row that still ends in a separator has more likely lost a field further left.
    cut_lengths = {len(row.cells) for row in body if row.cells[-1]}

    def is_sound(row: Row) -> bool:
        if len(row.cells) > width:
            return harmless_surplus and not any(row.cells[width:])
        cut_short = grid.sep != " " and len(row.cells) >= needed and len(row.cells) in cut_lengths
        return len(row.cells) == width or cut_short

    faulty = [row for row in body if row.number not in keep_rows and not is_sound(row)]
    if not faulty:
        return
    row = faulty[0]
    if len(row.cells) > width:
        cause = "A label or a number that contains the separator must stand in quotation marks"
    else:
        cause = f"Nothing is left for column {names[len(row.cells)]!r}"
    numbers = [each.number for each in faulty]
    raise grid.error(
        f"row {row.number} has {len(row.cells)} fields where the header has {width}: {shown(row.line.strip())}. "
        f"{cause}. Correct the row, give ⟦sep=⟧ if the separator is not {grid.sep!r}, leave the row out with "
        f"{rows_option('skip_rows', numbers)}, or read it from the left with {rows_option('keep_rows', numbers)}."
    )


def _may_be_split_numbers(body: Sequence[Row], last: int) -> bool:
    """Under "gen,yield,notes", the row "G1,4,5," is a yield of 4,5 with no note."""
    pairs = (",".join(map(text_of, row.cells[max(last - 1, 0) : last + 1])) for row in body)
    are_numbers = all(re.fullmatch(r"-?\d+,\d+", pair) for pair in pairs)
    return are_numbers and not any("." in row.line for row in body)


def refuse_summaries(
    grid: Sheet, names: Sequence[str], body: Sequence[Row], selected: Collection[int], keep_rows: Container[int]
) -> None:
    """A total would be analysed as a plot. The word alone proves nothing: SE is a region and Total a herbicide."""
    distinct = {cell for row in body for cell in row.cells}
    words = {cell for cell in distinct if isinstance(cell, str) and 1 < len(cell) < 40 and _SUMMARY.fullmatch(cell)}
    places: dict[tuple[int, Cell], list[int]] = defaultdict(list)
    for index, row in enumerate(body if words else ()):
        if words.isdisjoint(row.cells):
            continue
        first = next(at for at, cell in enumerate(row.cells) if cell)
        for at, cell in enumerate(row.cells):
            if cell in words and (at == first or at in selected) and any(map(numeral, row.cells[at:])):
                places[at, cell].append(index)
    suspects = {index for indices in places.values() for index in indices}
    plots = [row for index, row in enumerate(body) if index not in suspects]
    if not suspects or not plots:
        return
    always_filled = [at for at in range(len(names)) if all(cell_at(row, at) for row in plots)]

    found: dict[int, tuple[int, Cell]] = {}
    for (at, word), indices in places.items():
        own_rows = [body[index] for index in indices]
        incomplete = not any(all(cell_at(row, each) for each in always_filled) for row in own_rows)
        # "SD 12" may well be the last variety of a list, but "SD" is not.
        footer = len(indices) == 1 and body[indices[0]].number > plots[-1].number
        footer = footer and not re.search(r"[ -]\d+$", text_of(word))
        if incomplete or footer or _adds_up(body, indices):
            found.update({body[index].number: (at, word) for index in indices if body[index].number not in keep_rows})
    if found:
        numbers = sorted(found)
        at, word = found[numbers[0]]
        column = repr(names[at]) if at < len(names) and names[at] else at + 1
        raise grid.error(
            f"row {numbers[0]} looks like a summary of other rows: column {column} has {shown(word)}. Leave it out "
            f"with {rows_option('skip_rows', numbers)}, or give {rows_option('keep_rows', numbers)} if it is data."
        )


def _adds_up(body: Sequence[Row], indices: Sequence[int]) -> bool:
    """Whether, in some column, each of these rows holds the sum or the mean of the rows since the last one."""

    def summarises(start: int, stop: int, at: int) -> bool:
        readings = (rough_value(cell_at(row, at)) for row in body[start:stop])
        above = [value for value in readings if value is not None]
        cell = cell_at(body[stop], at)
        value = rough_value(cell)
        if value is None or len(set(above)) < 2:  # a block's number is the mean of the numbers above it
            return False
        decimals = re.search(r"[.,](\d+)$", text_of(cell))
        rounding = 0.51 * 10.0 ** -(len(decimals[1]) if decimals else 0) + 1e-12 * abs(value)
        total = sum(above)
        return min(abs(value - total), abs(value - total / len(above))) <= rounding

    def varies(at: int) -> bool:
        return len({cell_at(body[index], at) for index in indices}) > 1

    spans = list(zip([0, *(index + 1 for index in indices)], indices, strict=False))
    return any(
        varies(at) and all(summarises(start, stop, at) for start, stop in spans)
        for at in range(len(body[indices[0]].cells))
    )
