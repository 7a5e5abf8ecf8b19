"""lme4's formula syntax, taken apart into what formulaic can expand.

Every column name is swapped for a plain alias first. So a column may be called `yield`, and no name is ever evaluated.
"""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import formulaic

from jaxblock.errors import JaxblockError

_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*'|%in%)|`(?P<quoted>[^`]+)`|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?!\w))"""
    r"|(?P<name>[^\W\d][\w.]*)(?P<use>\s*(?:\(|=(?!=)))?|(?P<other>\w+|.)",
    re.DOTALL,
)
_NOT_COLUMNS = re.compile(r"(np|contr)\..*|True|False|None|and|or|not|in|if|else|Sum|Treatment|Helmert|Poly|Diff")
_ALIAS = re.compile(r"_c(\d+)_")
_REFUSED = {
    "offset": "Subtract the offset from the response instead.",
    "cbind": "Fit one response at a time, or many with fit_batch.",
    "Error": "Write each stratum as a random term, such as (1 | block/plot).",
    "ar1": 'Give it as residual="ar1(row)".',
    "s": "Use a regression spline, bs(x, df=5).",
    **dict.fromkeys(("us", "diag", "fa", "cs", "rr"), 'Write (0 + env | gen), with covariance={"gen": "diag"}.'),
}


@dataclass(frozen=True)
class Expression:
    """One factor of a term: a column, or a function of columns."""

    code: str  # in aliases
    name: str  # as the user would write it
    aliases: tuple[tuple[str, str], ...]  # each alias in `code`, with its column
    column: str | None  # if it is only a column
    categorical: bool  # written as C(column)

    @property
    def columns(self) -> list[str]:
        return [column for _, column in self.aliases]


Terms = tuple[tuple[Expression, ...], ...]  # the intercept is a term with no factors


@dataclass(frozen=True)
class RandomPart:
    name: str
    effects: Terms
    grouping: tuple[str, ...]
    correlated: bool


@dataclass(frozen=True)
class Formula:
    text: str
    response: Expression | None
    fixed: Terms
    random: tuple[RandomPart, ...]
    columns: tuple[str, ...]


def parse(text: str) -> Formula:
    if not isinstance(text, str):
        raise JaxblockError(f'The formula is a {type(text).__name__}. Give text such as "y ~ gen + (1 | block)".')
    return _parse(text)


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    code, columns = _with_aliases(text)
    sides = [piece for _, piece in _split(code, "~")]
    if len(sides) != 2 or not sides[1].strip():
        raise JaxblockError(f'The formula {text!r} needs one "~" before its terms, as in "y ~ gen + (1 | block)".')
    fixed, random = "", []
    for sign, piece in _split(sides[1], "+-"):
        inner = piece.strip()
        halves = [half for _, half in _split(inner[1:-1], "|")] if _is_bracketed(inner) else []
        if len(halves) > 1 and sign != "-":
            random += _random_parts(halves, columns)
        else:
            fixed += sign + piece
    response = None
    if sides[0].strip():
        terms = _expand("0 + " + sides[0], columns)
        if len(terms) != 1 or len(terms[0]) != 1 or len(list(_split(sides[0], "+-*/:^"))) > 1:
            raise JaxblockError(
                f"The left of {text!r} must be one column or one function of columns, such as log(y) or I(y / area). "
                "For many responses use fit_batch."
            )
        response = terms[0][0]
    return Formula(text, response, _expand(fixed.strip() or "1", columns), tuple(random), columns)


def _with_aliases(text: str) -> tuple[str, tuple[str, ...]]:
    columns: dict[str, str] = {}
    pieces, in_python = [], [False]
    for token in _TOKEN.finditer(text):
        piece, name = token[0], token["quoted"] or token["name"]
        if token["use"] and piece.endswith("("):
            if name in _REFUSED:
                raise JaxblockError(f"{name}() is not supported in a formula. {_REFUSED[name]}")
            piece = "C(" if name in ("factor", "as.factor") else f"{name}("
            in_python.append(True)
        elif name and not token["use"] and (token["quoted"] or not (in_python[-1] and _NOT_COLUMNS.fullmatch(name))):
            piece = columns.setdefault(name, f"_c{len(columns)}_")
        elif piece in "({[":
            in_python.append(in_python[-1] or piece == "{")
        elif piece in ")}]":
            in_python.pop()
        elif piece == "^" and in_python[-1]:
            piece = "**"  # as in R; Python would read an exclusive or
        elif piece == "." and not in_python[-1]:
            raise JaxblockError('"." for all other columns is not supported in a formula. Name the columns.')
        elif token["other"] and piece[0].isdigit():
            raise JaxblockError(f"A column name that begins with a digit needs backticks in a formula: `{piece}`.")
        if not in_python:
            break
        pieces.append(" " if piece.isspace() else piece)
    if len(in_python) != 1:
        raise JaxblockError(f"The brackets of the formula {text!r} do not match.")
    return "".join(pieces), tuple(columns)


def _split(code: str, separators: str) -> Iterator[tuple[str, str]]:
    """The pieces between separators that stand outside all brackets, each with the separator before it."""
    depth, sign, piece = 0, "", ""
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", code):
        depth += (token in "({[") - (token in ")}]")
        if depth == 0 and token in separators:
            yield sign, piece
            sign, piece = token, ""
        else:
            piece += token
    yield sign, piece


def _is_bracketed(code: str) -> bool:
    return code.startswith("(") and code.endswith(")") and not list(_split(code, ")"))[1][1]


def _restored(code: str, columns: tuple[str, ...]) -> str:
    return _ALIAS.sub(lambda alias: columns[int(alias[1])], code)


def _expand(code: str, columns: tuple[str, ...]) -> Terms:
    written = _restored(code.removeprefix("0 + "), columns).strip()
    if "|" in re.sub(r"\w\([^()]*\)", "", code):
        raise JaxblockError(f"A random term needs its own brackets and a plus sign, as in + (1 | block): {written!r}.")
    try:
        terms = list(formulaic.Formula(code))
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = _restored(str(error).splitlines()[0], columns)
        raise JaxblockError(
            f"{written!r} cannot be read as terms of a formula: {reason} Put backticks round a name with spaces."
        ) from None
    factors = [[factor.expr for factor in term.factors if factor.expr != "1"] for term in terms]
    return tuple(tuple(_expression(each, columns) for each in term) for term in factors)


def _expression(code: str, columns: tuple[str, ...]) -> Expression:
    aliases = {alias[0]: columns[int(alias[1])] for alias in _ALIAS.finditer(code)}
    if not aliases:
        raise JaxblockError(f"The formula holds {code}, which names no column. For arithmetic write I(2 * x).")
    plain = re.fullmatch(r"_c\d+_|(C)\(_c\d+_\)", code)
    column = next(iter(aliases.values())) if plain else None
    return Expression(code, _restored(code, columns), tuple(aliases.items()), column, bool(plain and plain[1]))


def _random_parts(halves: list[str], columns: tuple[str, ...]) -> list[RandomPart]:
    written = _restored("|".join(halves), columns)
    if not halves[0].strip() or not halves[-1].strip() or halves[1:-1] not in ([], [""]):
        raise JaxblockError(f"The random term ({written}) is not of the form (1 | group) or (0 + x | group).")
    effects, parts = _expand(halves[0], columns), []
    groupings = _expand("0 + " + halves[-1], columns)
    if not effects or not groupings or not all(term and all(each.column for each in term) for term in groupings):
        raise JaxblockError(
            f"The random term ({written}) needs an effect before the bar, and plain columns joined by : or / after it."
        )
    for term in groupings:
        grouping = tuple(str(each.column) for each in term)
        left = "" if effects == ((),) else _restored(halves[0].replace(" ", ""), columns) + "|" * (len(halves) - 1)
        parts.append(RandomPart(left + ":".join(grouping), effects, grouping, len(halves) == 2))
    return parts
