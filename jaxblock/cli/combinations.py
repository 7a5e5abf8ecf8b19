"""Flags that need other flags."""

import argparse

from jaxblock.cli.arguments import ON_A_BOOK, READING, REQUESTS, UsageError, given
from jaxblock.cli.wording import flag


def check_together(arguments: argparse.Namespace) -> None:
    """A flag that would have no effect is refused."""
    needs: dict[str, tuple[str, ...]] = {"overwrite": ("output",), "labels_of": ("inverse",)}
    if arguments.command != "layout":  # there --groups counts groups of treatments
        needs |= dict.fromkeys(("groups", "genomic"), ("pedigree",))
    needs |= dict.fromkeys(("blend", "tau", "omega", "no_tune"), ("genomic",))
    if arguments.command == "layout" and arguments.generator not in ON_A_BOOK:
        needs |= dict.fromkeys(READING, ("treatments_from",))
    if arguments.command == "fit":
        needs |= dict.fromkeys(("by", "at", "level", "scale"), ("means", "pairs"))
        needs |= {"letters": ("means",), "control": ("pairs",), "adjust": ("pairs", "letters")}
        needs |= {"ddf": ("means", "pairs", "anova"), "heritability_kind": ("heritability",)}
        needs |= {"mean_weights": ("means",), "sheet_per_trial": ("means",)}
        if arguments.mean_weights and arguments.scale == "response":
            raise UsageError("A second stage is analysed on the scale of the first. Leave out --scale.")
        needs |= {"test": ("anova",), "link": ("family",), "quadrature": ("family",)}
        for table in arguments.table or ():
            if table in REQUESTS and not given(arguments, table):
                raise UsageError(f"--table {table} needs {flag(table)}.")
    for option in given(arguments, *needs):
        if not given(arguments, *needs[option]):
            raise UsageError(f"{flag(option)} has no effect without {' or '.join(map(flag, needs[option]))}.")
