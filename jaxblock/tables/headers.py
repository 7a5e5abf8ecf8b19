"""Finding the row of column names, and columns by name."""

from collections import Counter
from collections.abc import Mapping, Sequence

from jaxblock.errors import listing, unknown_name
from jaxblock.tables.decoding import GARBLED_REMEDY, is_garbled
from jaxblock.tables.grid import Row, Sheet, cell_at, folded, shown, text_of, trimmed
from jaxblock.tables.numerals import is_word, numeral

_SEARCHED_ROWS = 100


def names_found(row: Row, wanted: Sequence[str]) -> int:
    if not wanted:
        return 0
    present = {folded(text_of(cell)) for cell in row.cells}
    return sum(folded(name) in present for name in wanted)


def choose_sheet(sheets: Mapping[str, Sheet], wanted: Sequence[str]) -> Sheet:
    """The one sheet that has the columns wanted, or that holds a table of numbers when none are named."""

    def evidence(grid: Sheet) -> tuple[int, bool, bool]:
        top = grid.rows[:_SEARCHED_ROWS]
        found = max((names_found(row, wanted) for row in top), default=0)
        wide = [row for row in top if sum(map(bool, row.cells)) > 1]
        has_numbers = any(numeral(cell) for row in wide[1:] for cell in row.cells)
        return found, has_numbers, len(top) > 1

    evidences = {name: evidence(grid) for name, grid in sheets.items()}
    best = [name for name in sheets if evidences[name] == max(evidences.values())]
    if len(best) > 1 and evidences[best[0]][2]:
        raise sheets[best[0]].error(
            f"this is one of {len(best)} sheets that could hold the table ({listing(map(repr, best))}). "
            f"Choose with ⟦sheet={best[0]!r}⟧, or read them all with ⟦stack='site'⟧."
        )
    return sheets[best[0]]


def find_header(grid: Sheet, wanted: Sequence[str], header: int | None) -> int:
    """The header's index in `grid.rows`: the row with the names wanted, or else with most words above numbers."""
    if header is not None:
        for index, row in enumerate(grid.rows):
            if row.number == header:
                return index
        raise grid.error(f"row {header} is empty or skipped, so it cannot be the ⟦header=⟧. Rows are counted from 1.")

    top = grid.rows[:_SEARCHED_ROWS]
    sample = grid.rows[: 2 * _SEARCHED_ROWS]
    lower = sample[len(sample) // 2 :]
    filled = Counter(at for row in lower for at, cell in enumerate(row.cells) if cell)
    numbers = Counter(at for row in lower for at, cell in enumerate(row.cells) if cell and numeral(cell))
    used = sorted(at for at in filled if 2 * filled[at] >= len(lower))
    numeric = [at for at in used if 2 * numbers[at] > filled[at]]

    def evidence(index: int) -> tuple[int, int, int, bool]:
        row = top[index]
        cells = [cell_at(row, at) for at in used]
        score = sum(2 if is_word(cell) else 1 for cell in cells if cell)
        if not numeric:
            # Among words alone only its place tells the header from data, and R and pandas leave its first name out.
            score = min(sum(map(bool, cells)), max(len(used) - 1, 2))
        # A title can be as wide as the table, but then an empty row follows it.
        adjoins = index + 1 < len(grid.rows) and grid.rows[index + 1].number == row.number + 1
        return (
            names_found(row, wanted),
            sum(is_word(cell_at(row, at)) for at in numeric),
            score,
            adjoins and bool(numeric),
        )

    def is_data(row: Row) -> bool:
        complete = all(cell_at(row, at) for at in used)
        has_words = any(is_word(cell_at(row, at)) for at in numeric)
        return bool(numeric) and complete and not has_words

    index = max(range(len(top)), key=evidence)
    row = top[index]
    if is_data(row) and not names_found(row, wanted):
        raise grid.error(
            f"no row of column names was found: row {row.number} holds numbers, as the rows below it do. "
            f"Add a row of names, or give ⟦header={row.number}⟧ if these are the names."
        )
    # In a narrow table "Year, 2024" looks like data, so one such row proves nothing there.
    above = [each.number for each in top[:index] if is_data(each)]
    if len(above) > (len(used) < 3):
        raise grid.error(
            f"the column names seem to be in row {row.number}, but row {above[0]} above it looks like data. "
            f"Move the names to the top, or give ⟦header={row.number}⟧ to leave out all that is above them."
        )
    return index


def column_names(grid: Sheet, header: Row, body: Sequence[Row], names: Mapping[int, str]) -> list[str]:
    """The name at each position, empty where there is none."""
    found = [text_of(cell) for cell in header.cells]
    if _has_row_names(grid, header, body):
        found.insert(0, "")
    widest = max(len(found), *(len(row.cells) for row in body))
    for number, name in names.items():
        if number > widest:
            raise grid.error(f"⟦names=⟧ has column {number}, but there are only {widest} columns.")
        found.extend([""] * (number - len(found)))
        found[number - 1] = name
    return found


def _has_row_names(grid: Sheet, header: Row, body: Sequence[Row]) -> bool:
    """R's write.table starts each row with a quoted, unique name, and puts no field above them."""
    return (
        all(len(row.cells) == len(header.cells) + 1 and row.cells[-1] for row in body)
        and header.line.startswith('"')
        and all(row.line.startswith('"') for row in body)
        and len({row.cells[0] for row in body}) == len(body)
        # With commas the extra field may be the decimals of a number, unless R's own numbering is there.
        and (grid.sep != "," or all(text_of(row.cells[0]).isdigit() for row in body))
    )


def locate(grid: Sheet, header: Row, names: Sequence[str], wanted: str) -> int:
    """The position of a column: by its exact name, or else ignoring letter case and spaces."""
    matches = [at for at, name in enumerate(names) if name and name == trimmed(wanted)]
    if not matches:
        matches = [at for at, name in enumerate(names) if name and folded(name) == folded(wanted)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise grid.error(
            f"{wanted!r} could be any of the columns {listing(f'{at + 1} ({names[at]!r})' for at in matches)} in row "
            f"{header.number}. Rename one, in the file or with ⟦names={{{matches[1] + 1}: 'another name'}}⟧."
        )
    for name in names:
        refuse_garbled_name(grid, header, name)
    options = "⟦header=⟧, ⟦sep=⟧" if grid.sep else "⟦header=⟧, ⟦sheet=⟧"
    raise grid.error(
        f"{unknown_name('column', wanted, filter(None, names))} These names are from row {header.number}; "
        f"if they are not the header, see the options {options} and ⟦names=⟧."
    )


def refuse_garbled_name(grid: Sheet, header: Row, name: str) -> None:
    if grid.guessed_encoding and is_garbled(name):
        raise grid.error(f"row {header.number} has the column name {shown(name)}. {GARBLED_REMEDY}")
