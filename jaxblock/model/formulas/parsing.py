"""lme4's formula syntax, taken apart into what formulaic can expand.

Every column name is swapped for a plain alias first. So a column may be called `yield`, and no name is ever evaluated.
"""

import functools
import re
from collections.abc import Iterator
from dataclasses import replace

import formulaic
import numpy as np

from jaxblock.errors import JaxblockError
from jaxblock.model.formulas import operators
from jaxblock.model.formulas.special_terms import (
    chosen_levels,
    read_spline,
    with_quoted_levels,
    without_checks,
    without_splines,
)
from jaxblock.model.formulas.terms import Expression, Formula, RandomPart, Terms

_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*'|%in%|%%|%/%|&&|\|\||!=)|`(?P<quoted>[^`]+)`|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?!\w))"""
    r"|(?P<name>[^\W\d][\w.]*)(?P<use>\s*(?:\(|=(?!=)))?|(?P<other>\w+|.)",
    re.DOTALL,
)
_METHODS = {"mean", "median", "std", "min", "max", "sum", "round", "abs", "rank", "isin"}
_OPERATORS = {"and", "or", "in", "if", "else"}
_CONSTANTS = {"True": "True", "False": "False", "None": "None", "TRUE": "True", "FALSE": "False", "NULL": "None"}
_CONTRASTS = re.compile(r"contr\..*|Sum|Treatment|Helmert|Poly|Diff")
_ALIAS = re.compile(r"_c(\d+)_")
_REFUSED = {
    "Error": "Write each stratum as a random term, such as (1 | block/plot).",
    "ar1": 'Give it as ⟦residual="ar1(row)"⟧, or write (1 | row) with ⟦covariance={"row": "ar1"}⟧.',
    "s": "Use a smoothing spline, spl(x), or a regression spline, bs(x, df=5).",
    **dict.fromkeys(("us", "diag", "fa", "cs", "rr"), 'Write (0 + env | gen), with ⟦covariance={"gen": "diag"}⟧.'),
}


def parse(text: str) -> Formula:
    if not isinstance(text, str):
        raise JaxblockError(f'The formula is a {type(text).__name__}. Give text such as "y ~ gen + (1 | block)".')
    return _parse(text)


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    code, columns = with_aliases(with_quoted_levels(text))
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
    terms = _expand(fixed.strip() or "1", columns)
    alone = [term[0] for term in terms if len(term) == 1]
    offsets = tuple(each for each in alone if each.code.startswith("offset("))
    terms = tuple(term for term in terms if not (len(term) == 1 and term[0] in offsets))
    terms, smooth = without_splines(terms)
    random += smooth
    for term in (*terms, *(term for part in random for term in part.effects)):
        if any(each.code.startswith("offset(") for each in term):
            raise JaxblockError("An offset has no coefficient, so it must be a fixed term of its own: + offset(x).")
    left = sides[0].strip()
    traits = []
    if "cbind(" in sides[1] or ("cbind(" in left and not (left.startswith("cbind(") and _is_bracketed(left[5:]))):
        raise JaxblockError("cbind() must be the whole left of the formula, as in cbind(log(a), b) ~ gen.")
    if left.startswith("cbind("):
        traits = [_response(piece.strip(), columns, text) for _, piece in _split(left[6:-1], ",") if piece.strip()]
        if len({each.name for each in traits}) < max(len(traits), 2):
            raise JaxblockError(f"cbind() needs two or more different responses, unlike {text!r}.")
    response = _response(left, columns, text) if left and not traits else None
    return Formula(text, response, terms, without_checks(tuple(random), terms), columns, offsets, tuple(traits))


def functions_called(text: str) -> set[str]:
    """By the names under which they would be evaluated. The method of a column, as in x.mean(), is not among them."""
    calls = (token for token in _TOKEN.finditer(text) if token["use"] and token[0].endswith("("))
    return {_function(each["name"]) for each in calls if each["name"].rpartition(".")[2] not in _METHODS}


def _response(code: str, columns: tuple[str, ...], text: str) -> Expression:
    """As in R, the left of a formula is arithmetic."""
    if re.fullmatch(r"_c\d+_(\s*[+:]\s*_c\d+_)+", code):
        raise JaxblockError(
            f"The left of {text!r} must be one column or one function of columns, such as log(y) or I(a + b). "
            "⟦For several traits write cbind(a, b), or use fit_each‖Name several with --response⟧."
        )
    is_arithmetic = len(list(_split(code, "+-*/%<>=!&|@"))) > 1 or code.startswith("(")
    terms = _expand(f"0 + I({code})" if is_arithmetic else f"0 + {code}", columns)
    if len(terms) != 1 or len(terms[0]) != 1:
        raise JaxblockError(f"The left of {text!r} must be one column or one function of columns, such as log(y).")
    return replace(terms[0][0], name=_restored(code, columns).replace("**", "^")) if is_arithmetic else terms[0][0]


def with_aliases(text: str) -> tuple[str, tuple[str, ...]]:
    columns: dict[str, str] = {}
    pieces: list[str] = []
    in_python = [not text.lstrip().startswith("~") and "~" in text]  # for each open bracket; outside, the response
    start = 0  # of the pieces of the Python expression that is being read
    has_operator_of_r = False
    for token in _TOKEN.finditer(text):
        piece = token[0]
        was_in_python = in_python[-1]
        name = token["quoted"] or token["name"]
        before = "".join(pieces).rstrip()
        if token["use"] and piece.endswith("("):
            if name in _REFUSED:
                raise JaxblockError(f"{name}() is not supported in a formula. {_REFUSED[name]}")
            column, _, method = name.rpartition(".")
            if method in _METHODS and column not in ("", "np", "contr") and not column.startswith("np."):
                piece = f"{columns.setdefault(column, f'_c{len(columns)}_')}.{method}("  # as in x.mean()
            else:
                piece = f"{_function(name)}("
            in_python.append(True)
        elif token["use"]:
            piece = piece.replace(".", "_")  # R's names of arguments have dots
        elif name:
            after = text[token.end() :].lstrip()
            word = _reserved(name, before, after) if token["name"] and in_python[-1] else None
            piece = word or columns.setdefault(name, f"_c{len(columns)}_")
        elif piece in "({[":
            in_python.append(in_python[-1] or piece == "{")
        elif piece in ")}]":
            in_python.pop()
        elif piece == "~" and len(in_python) == 1:
            in_python[0] = False
        elif piece == "^" and in_python[-1]:
            piece = "**"  # as in R; Python would read an exclusive or
        elif piece in operators.SPELLINGS and in_python[-1]:
            piece = operators.SPELLINGS[piece]
            has_operator_of_r = True
        elif piece == "." and not in_python[-1]:
            raise JaxblockError('"." for all other columns is not supported in a formula. Name the columns.')
        elif token["other"] and piece[0].isdigit():
            raise JaxblockError(f"A column name that begins with a digit needs backticks in a formula: `{piece}`.")
        if not in_python:
            break
        start = start if was_in_python else len(pieces)
        pieces.append(" " if piece.isspace() else piece)
        if has_operator_of_r and not in_python[-1]:
            end = len(pieces) - (piece == "~")
            pieces[start:end] = [operators.with_brackets("".join(pieces[start:end]), text)]
            has_operator_of_r = False
    if len(in_python) != 1:
        raise JaxblockError(f"The brackets of the formula {text!r} do not match.")
    return "".join(pieces), tuple(columns)


def _function(name: str) -> str:
    if name in ("factor", "as.factor"):
        return "C"
    return name.replace("as.", "as_", 1) if name.startswith("as.") else name


def _reserved(name: str, before: str, after: str) -> str | None:
    """Python's spelling of a word that is no column where it stands. Its place decides, so any name may be a column."""
    follows_operand = bool(re.search(r"""([)\]"']|_c\d+_|\d|\b(not|True|False|None))$""", before))
    is_setting = before.endswith((",", "="))
    if name in _OPERATORS:
        return name if follows_operand else None
    if name == "not":
        return name if follows_operand or re.match(r"[\w`]", after) else None
    if name in _CONSTANTS:
        return _CONSTANTS[name] if is_setting or before.endswith(("[", " else")) else None
    if name in ("T", "F") and re.search(r"\w\s*=$", before):
        return str(name == "T")
    if _CONTRASTS.fullmatch(name):
        return name if re.search(r"\bC\([^()]*(\([^()]*\)[^()]*)*(,|,\s*contrasts?\s*=)$", before) else None
    return name if name.startswith("np.") and hasattr(np, name.split(".")[1]) else None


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
    code = re.sub(r"\bas_(?=\w+\()", "as.", code)
    return _ALIAS.sub(lambda alias: columns[int(alias[1])], code.replace(" @ ", " %in% "))


def _outside_calls(code: str) -> str:
    """Without the arguments of functions, and without what is in braces."""
    kept = ""
    depth = 0
    for token in re.findall(r""""[^"]*"|'[^']*'|\w\(|.""", code):
        if depth:
            depth += (token[-1] in "({") - (token in ")}")
        elif token == "{" or (len(token) == 2 and token.endswith("(")):
            depth = 1
        else:
            kept += token
    return kept


def _expand(code: str, columns: tuple[str, ...]) -> Terms:
    written = _restored(code.removeprefix("0 + "), columns).strip()
    if "|" in _outside_calls(code):
        raise JaxblockError(f"A random term needs its own brackets and a plus sign, as in + (1 | block): {written!r}.")
    try:
        terms = list(formulaic.Formula(code))
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = _restored(str(error).splitlines()[0], columns)
        raise JaxblockError(
            f"{written!r} cannot be read as terms of a formula: {reason} Put backticks round a name with spaces."
        ) from None
    factors = [[factor.expr for factor in term.factors if factor.expr != "1"] for term in terms]
    expressions = [[_expression(each, columns) for each in term] for term in factors]
    return tuple(map(tuple, expressions))


def _expression(code: str, columns: tuple[str, ...]) -> Expression:
    aliases = {alias[0]: columns[int(alias[1])] for alias in _ALIAS.finditer(code)}
    if not aliases:
        raise JaxblockError(f"The formula holds {code}, which names no column. For arithmetic write I(2 * x).")
    plain = re.fullmatch(r"_c\d+_|(C)\(_c\d+_\)", code)
    column = next(iter(aliases.values())) if plain else None
    name = _restored(code, columns)
    return Expression(code, name, tuple(aliases.items()), column, bool(plain and plain[1]), read_spline(code, name))


def _random_parts(halves: list[str], columns: tuple[str, ...]) -> list[RandomPart]:
    written = _restored("|".join(halves), columns)
    if not halves[0].strip() or not halves[-1].strip() or halves[1:-1] not in ([], [""]):
        raise JaxblockError(f"The random term ({written}) is not of the form (1 | group) or (0 + x | group).")
    effects = _expand(halves[0], columns)
    parts = []
    special = re.fullmatch(r"\s*(overlay|ide)\(([\s,:_c\d]+)\)\s*", halves[-1])
    groupings = _expand("0 + " + (special[2].replace(",", ":") if special else halves[-1]), columns)
    if special and special[1] == "overlay" and (":" in special[2] or len(groupings[0]) < 2):
        raise JaxblockError(
            f"overlay() needs two or more different columns, as in overlay(p1, p2), unlike ({written})."
        )
    variables = [each for term in groupings for each in term]
    plain = all(groupings) and all(each.column or chosen_levels(each) for each in variables)
    calls = [sum(not each.column for each in term) for term in groupings]  # of at()
    if not (effects and groupings and plain) or max(calls) > 1:
        raise JaxblockError(
            f"The random term ({written}) needs an effect before the bar, and plain columns joined by : or / after it."
        )
    smooth = [each for term in effects for each in term if each.spline]
    if smooth and (effects != ((smooth[0],),) or len(smooth[0].columns) > 1):
        raise JaxblockError(
            f"A random curve has a term of its own, as in (x | g) + (0 + spl(x) | g), unlike ({written})."
        )
    left = ""
    if effects != ((),):
        bars = "|" * (len(halves) - 1)
        left = _restored(halves[0].replace(" ", ""), columns) + bars
    for term in groupings:
        grouping = tuple(each.column for each in term if each.column)
        chosen: list[tuple[str, ...]] = [level for each in term for level in chosen_levels(each)]
        for at in chosen or [()]:
            name = left + ":".join([*[f"at({','.join(at)})"] * bool(at), *grouping])
            name = f"1|{name}" if name in ("residual", "nugget") else name  # those are the names of other variances
            part = RandomPart(name, effects, grouping, len(halves) == 2, at)
            if special:
                overlaid = special[1] == "overlay"
                name = f"{left}{special[1]}({(', ' if overlaid else ':').join(grouping)})"
                part = replace(part, name=name, overlaid=overlaid, unrelated=not overlaid)
            parts.append(part)
    return parts
