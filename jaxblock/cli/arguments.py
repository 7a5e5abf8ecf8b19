"""The arguments of a command, once they are parsed."""

import argparse
from collections.abc import Iterable
from typing import Any

from jaxblock.cli.wording import flag
from jaxblock.model.options import OPTIONS as MODEL_OPTIONS

METHODS = ("reml", "ml", "henderson1", "henderson3", "yates", "cunningham-henderson", "minque")
DEVICES, PRECISIONS = ("cpu", "gpu", "tpu"), ("float64", "float32")
TEXT_OPTIONS = tuple(name for name, option in MODEL_OPTIONS.items() if option.metavar)
# The tables of `fit` that a flag asks for.
REQUESTS = (
    *("anova", "means", "outliers", "pairs", "blups", "heritability", "genetic_parameters"),
    *("select", "simple_effects", "sed", "trends", "slopes", "predict"),
)
TABLES = {
    "fit": ("summary", "components", "coefficients", *REQUESTS),
    "recover": (
        *("summary", "means", "intra", "inter", "combined", "variances", "anova", "anova_blocks", "weights"),
        *("strata", "roots", "errors", "gain", "pairs", "lost_contrasts"),
    ),
    "layout": ("summary", "layout"),
    "power": ("summary", "power"),
    "scan": ("summary", "scan"),
}
READING = (
    *("labels", "numbers", "missing", "missing_in", "decimal", "similar_labels", "fill_down", "header", "names"),
    *("skip_rows", "keep_rows", "sheet", "sep", "encoding", "stack", "sheets", "leave_out"),
)

ON_A_BOOK = {
    "optimise": "move the treatments of a field book to suit a model",
    "evaluate": "judge a field book, and with a formula give the mean variance of a difference",
}


class UsageError(Exception):
    """Arguments that make no sense, whatever the files hold."""


def given(arguments: argparse.Namespace, *options: str) -> dict[str, Any]:
    """Those of the options that were typed, so that the defaults are the library's own."""
    found = {option: getattr(arguments, option, None) for option in options}
    return {option: value for option, value in found.items() if value is not None and value is not False}


def mappings(arguments: argparse.Namespace, *options: str) -> dict[str, dict[Any, Any]]:
    """As `given`, for options that pair names with values."""
    found = given(arguments, *options)
    for option, pairs in found.items():
        if len(dict(pairs)) < len(pairs):
            raise UsageError(f"{flag(option)} gives one name two values. Keep one.")
    return {option: dict(pairs) for option, pairs in found.items()}


def _values_by_name(pairs: Iterable[tuple[str, Any]]) -> dict[str, list[Any]]:
    """A name that is repeated has several values."""
    found: dict[str, list[Any]] = {}
    for name, value in pairs:
        found.setdefault(name, []).append(value)
    return found


def reading_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """For `read_table`."""
    options = given(arguments, *READING) | mappings(arguments, "names")
    for option in given(arguments, "skip_rows", "keep_rows"):
        runs = options[option]
        options[option] = runs[0] if len(runs) == 1 else set().union(*runs)
    if "sheets" in options:
        options["sheet"] = options.pop("sheets")
    if "leave_out" in options:
        options["leave_out"] = [_values_by_name(pairs) for pairs in options["leave_out"]]
    options["missing"] = {None: options.get("missing", [])}  # None stands for every column
    for column, marker in options.pop("missing_in", []):
        options["missing"].setdefault(column, []).append(marker)
    return options
