"""Terms of a formula that stand for others: splines, which are fixed and random at once, and at(site, level)."""

import ast
import re
from dataclasses import replace
from typing import Any

from jaxblock.errors import JaxblockError
from jaxblock.model.formulas.splines import SURFACE_PARTS, Spline
from jaxblock.model.formulas.terms import Expression, RandomPart, Terms

_WORD = r"""`[^`]+`|"[^"]*"|'[^']*'|[^,()`"']+"""


def with_quoted_levels(text: str) -> str:
    """at(site, S3) as at(site, 'S3'), and checks() alike, so that a level is not taken for a column."""

    def quoted(found: re.Match[str]) -> str:
        column, *levels = (word.strip() for word in re.findall(_WORD, found[2]) if word.strip())
        bare = [level[1:-1] if level[0] in "`'\"" else level for level in levels]
        return f"{found[1]}({', '.join([column, *map(repr, bare)])})"

    return re.sub(r"""(?<![\w.`])(at|checks)\(((?:`[^`]+`|"[^"]*"|'[^']*'|[^()`"'])*[^()\s,]\s*)\)""", quoted, text)


def chosen_levels(expression: Expression) -> list[tuple[str, str]]:
    """The column with each level, for at(column, levels); else nothing."""
    if not expression.code.startswith("at("):
        return []
    call: Any = ast.parse(expression.code, mode="eval").body
    if len(call.args) < 2 or not isinstance(call.args[0], ast.Name):
        raise JaxblockError(
            f"{expression.name} names no level. Write at(site, S3). "
            "For a variance at every site write (0 + site || row)."
        )
    return [(expression.columns[0], each.value) for each in call.args[1:]]


def without_checks(parts: tuple[RandomPart, ...], fixed: Terms) -> tuple[RandomPart, ...]:
    """Beside checks(gen, A, B), the random term of gen is for the other entries alone."""
    named: dict[tuple[str, ...], tuple[Any, ...]] = {}
    for expression in (each for term in fixed for each in term if each.code.startswith("checks(")):
        call: Any = ast.parse(expression.code, mode="eval").body
        if len(call.args) < 2 or not isinstance(call.args[0], ast.Name):
            raise JaxblockError(f"{expression.name} names no check. Write checks(gen, Ada, Bor) + (1 | gen).")
        named[expression.columns[0],] = tuple(each.value for each in call.args[1:])
    return tuple(replace(part, checks=named.get(part.grouping, ())) for part in parts)


def read_spline(code: str, name: str) -> Spline | None:
    if not code.startswith(("spl(", "spl2d(")):
        return None
    call: Any = ast.parse(code, mode="eval").body
    count, options = (1, ["knots"]) if code.startswith("spl(") else (2, ["segments", "nest"])
    usage = "spl(x) or spl(x, knots=10)" if count == 1 else "spl2d(col, row, segments=(16, 20), nest=2)"
    error = JaxblockError(f"{name} cannot be read. Write {usage}, with plain columns and whole numbers.")
    given = dict(zip(options, call.args[count:], strict=False)) | {each.arg: each.value for each in call.keywords}
    columns = {each.id for each in call.args[:count] if isinstance(each, ast.Name)}
    has_too_many = len(call.args) > count + len(options)
    unknown = given.keys() - set(options)
    if len(columns) < count or has_too_many or unknown:
        raise error
    settings: dict[str, Any] = {}
    for option, node in given.items():
        entries = getattr(node, "elts", getattr(node, "args", [node] * count))  # a pair may be written c(16, 20)
        values = tuple(getattr(each, "value", None) for each in entries)
        least = 3 if option == "knots" else 1
        are_valid = all(isinstance(each, int) and each >= least for each in values)
        if len(values) != count or not are_valid:
            raise error
        settings[option] = values[0] if count == 1 else values
    return Spline(**settings)


def without_splines(terms: Terms) -> tuple[Terms, list[RandomPart]]:
    """The fixed terms, with each spline's polynomial in its place; and the random parts of the splines."""
    fixed: list[tuple[Expression, ...]] = []
    random = []
    for term in terms:
        smooth = [each for each in term if each.spline]
        others = tuple(each for each in term if not each.spline)
        if not smooth:
            fixed.append(term)
            continue
        chosen = [level for each in others for level in chosen_levels(each)]
        factors = tuple(each for each in others if not chosen_levels(each))
        are_columns = all(each.column for each in factors)
        if len(smooth) > 1 or len(chosen) > 1 or not are_columns:
            raise JaxblockError(
                f"{':'.join(each.name for each in term)} cannot be fitted. A spline stands alone, within the levels "
                "of a factor, as in site:spl(x), or at one level, as in at(site, S3):spl(x)."
            )
        polynomial, parts = _parts(smooth[0])
        factors = tuple(replace(each, categorical=True) for each in factors)
        if factors:
            fixed.append(factors)
        at_levels = [each for each in others if chosen_levels(each)]
        fixed.append((*at_levels, *factors, polynomial))
        grouping = tuple(str(each.column) for each in factors)
        at = chosen[0] if chosen else ()
        before = "".join(f"{each}:" for each in [*[f"at({','.join(at)})"] * bool(at), *grouping])
        random += [RandomPart(before + name, ((each,),), grouping, False, at) for name, each in parts]
    # A factor of a spline is one variable with the same column elsewhere in the formula.
    labelled = {each.column: each for term in fixed for each in term if each.categorical and each.code[0] == "_"}

    def as_labelled(each: Expression) -> Expression:
        return labelled.get(each.column, each) if each.code[0] == "_" else each

    fixed = [tuple(map(as_labelled, term)) for term in fixed]
    distinct = {frozenset(term): term for term in fixed}
    return tuple(sorted(distinct.values(), key=len)), random


def _parts(smooth: Expression) -> tuple[Expression, list[tuple[str, Expression]]]:
    assert smooth.spline is not None
    if len(smooth.columns) == 1:
        ((alias, column),) = smooth.aliases
        return Expression(alias, column, smooth.aliases, column, False), [(f"spl({column})", smooth)]
    names = [each.format(*smooth.columns) for each in SURFACE_PARTS]
    parts = [replace(smooth, spline=smooth.spline._replace(part=part)) for part in range(len(names))]
    return replace(smooth, name=f"spl2d({', '.join(smooth.columns)})"), list(zip(names, parts, strict=True))
