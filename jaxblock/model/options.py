"""The options that describe a model, declared once. Every entry point and the command take them from here.

To add one, give it a type in `KeywordOptions` and a line in `OPTIONS`. This module imports nothing heavy, since the
command's --help reads it.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, TypeVar

from jaxblock.errors import JaxblockError, unknown_name

if TYPE_CHECKING:
    from jaxblock.core.families.user import Family
    from jaxblock.model.arguments import Columns, Covariances, Kinships, Pedigrees, ResidualOption, Weights

Function = TypeVar("Function", bound=Callable[..., Any])


class KeywordOptions(TypedDict, total=False):
    """Those that every function takes by name alone."""

    covariance: Covariances | None
    hold: Mapping[str, float] | None
    pedigree: Pedigrees | None
    family: str | Family | None
    link: str | None
    zero: str | None
    hurdle: str | None
    dispersion: str | None
    nonlinear: Mapping[str, str] | None


class DesignOptions(KeywordOptions, total=False):
    """With those that `fit` also takes by position."""

    weights: Weights | None
    residual: ResidualOption | None
    kinship: Kinships | None


class ModelOptions(DesignOptions, total=False):
    """All of them."""

    factors: Columns


class ModelOption(NamedTuple):
    description: str  # for docstrings
    flag_help: str
    metavar: str | None = None  # if its flag takes one piece of text, which is the option's value
    default: object = None


OPTIONS = {
    "factors": ModelOption(
        "Numeric columns that are labels. Text and grouping columns always are.",
        "numeric columns that are labels",
        default=(),
    ),
    "weights": ModelOption(
        "Known weights, as a column's name or values. A plot's residual variance is σ² over its weight. With a "
        "`family` they are frequencies; but for a binomial proportion, or one with no response, its numbers of trials.",
        "reciprocal variances; with a family, trials or frequencies",
        "COLUMN",
    ),
    "residual": ModelOption(
        'Such as "ar1(col):ar1(row)", "ar1(col):ar1(row) + nugget", "by(site)", "id(subject):ar1h(week)", or a '
        "`Structure`.",
        'such as "ar1(col):ar1(row)" or "by(site)"',
        "TEXT",
    ),
    "kinship": ModelOption(
        "For a random term, a known covariance among its levels, as a labelled table, a file or a `Relationship`.",
        "a labelled matrix: square, one triangle, or three columns",
    ),
    "covariance": ModelOption(
        'For a term such as (0 + env | gen): "us", "diag", "corh", "ar1h", "ante", "fa(1)", or a `Structure`. '
        'For one such as (1 | row): "ar1". '
        'For terms that share a kinship or pedigree, as in {("animal", "dam"): "us"}, a covariance '
        "between them.",
        'of a term such as (0+env|gen): us, diag, corh, "fa(1)"; of (1|row): ar1; between terms: animal+dam=us',
    ),
    "hold": ModelOption(
        'Values for parameters that are not to be estimated, such as {"residual": 1.0}.',
        "parameters that are not estimated: residual=1",
    ),
    "pedigree": ModelOption(
        "For a random term, a table or file of individuals and their two parents.",
        "a table of individuals and their two parents",
    ),
    "family": ModelOption(
        '"binomial", "poisson", "negative_binomial", "nbinom1", "gamma", "tweedie", "beta", "beta_binomial", '
        '"ordinal", or a `Family`. By default Gaussian. Where no response gives the scores, "ordinal(5)" has 1 to 5.',
        "binomial, poisson, negative_binomial, nbinom1, gamma, tweedie, beta, beta_binomial or ordinal",
        "NAME",
    ),
    "link": ModelOption(
        '"logit", "probit" or "cloglog" for a binomial, and the first two for scores; "log" or "identity" for counts; '
        'and those or "inverse" for a gamma or Gaussian response.',
        "logit, probit, cloglog, log, identity or inverse, where the family has a choice",
        "NAME",
    ),
    "zero": ModelOption(
        'Terms such as "~ trt + (1 | block)", for the logit of the chance of an extra zero among counts.',
        'terms for the chance of an extra zero, such as "~ 1"',
        "TERMS",
    ),
    "hurdle": ModelOption(
        "Terms for the logit of the chance of a zero. The other responses come from the family without its zeros.",
        "terms for the chance of a zero, apart from the other responses",
        "TERMS",
    ),
    "dispersion": ModelOption(
        "Terms for the logarithm of the family's dispersion, which for a Gaussian response is the residual variance.",
        "terms for the logarithm of the dispersion",
        "TERMS",
    ),
    "nonlinear": ModelOption(
        'The terms of each parameter of a curve, such as {"top": "~ gen + (1 | year)", "rate": "~ 1"}. The right side '
        "of the formula is then an expression in these and in columns.",
        'the terms of each parameter of a curve: "top=~ gen + (1|year)" "rate=~ 1"',
    ),
}


class UnknownOption(JaxblockError, TypeError):
    """A TypeError too, as any unknown keyword is in Python."""


def with_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option of a model."""
    for name in given.keys() - OPTIONS.keys():
        raise UnknownOption(unknown_name("option of a model called", name, OPTIONS))
    return {name: given.get(name, option.default) for name, option in OPTIONS.items()}


def takes_model_options(function: Function) -> Function:
    """Lists a function's `**options` one by one in its signature, and describes every option in its docstring."""
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=_type_of(name))
        for name, option in OPTIONS.items()
        if name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
    if function.__doc__:  # which `python -OO` leaves out
        function.__doc__ = re.sub(r"^( *)\*\*options\n.*\n", _described, function.__doc__, flags=re.MULTILINE)
    return function


def _type_of(name: str) -> str:
    return str(ModelOptions.__annotations__[name].__forward_arg__)


def _described(entry: re.Match[str]) -> str:
    indent = entry[1]
    paragraphs = (textwrap.indent(textwrap.fill(each.description, 108), indent + "    ") for each in OPTIONS.values())
    return "".join(f"{indent}{name}\n{text}\n" for name, text in zip(OPTIONS, paragraphs, strict=True))
