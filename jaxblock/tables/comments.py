"""Lines of a text file that begin with "# "."""

from collections.abc import Callable, Container

from jaxblock.tables.numerals import numeral

MARK = "# "
Splitter = Callable[[str], list[str]]


def is_marked(line: str) -> bool:
    return line.startswith((MARK, "##")) or line.strip() == "#"


def comment_lines(lines: list[str], split: Splitter, spaced: bool, keep_rows: Container[int]) -> list[int]:
    """The positions of the comments. A header such as "# plot, gen, yield" and a label such as "# 12" are none."""
    marked = [index for index, line in enumerate(lines) if is_marked(line) and index + 1 not in keep_rows]
    if not marked:
        return []
    others = [index for index, line in enumerate(lines) if line.strip() and not is_marked(line)]
    if not others:
        return []
    first, last = split(lines[others[0]]), split(lines[others[-1]])
    names_follow = not any(map(numeral, first)) and any(map(numeral, last))

    def is_comment(index: int) -> bool:
        fields = split(lines[index])
        if index == others[0] - 1:
            return names_follow or len(fields) != len(first)
        # Further down, words that a separator has cut into pieces. A lone cell is left to `without_notes`.
        is_prose = len(fields) > 1 and len(fields[0].split()) > 2 and not _has_values(fields)
        return index < others[0] or spaced or is_prose

    return [index for index in marked if is_comment(index)]


def _has_values(fields: list[str]) -> bool:
    return any(numeral(field.strip()) for field in fields[1:])
