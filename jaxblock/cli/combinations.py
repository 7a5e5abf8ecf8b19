"""Flags that need other flags."""

import argparse

from jaxblock.cli.arguments import ON_A_BOOK, READING, REQUESTS, UsageError, given
from jaxblock.cli.destinations import FURTHER_OUTPUTS
from jaxblock.cli.wording import flag


def check_together(arguments: argparse.Namespace) -> None:
    """A flag that would have no effect is refused."""
    needs: dict[str, tuple[str, ...]] = {
        "overwrite": ("output", *(each for each in FURTHER_OUTPUTS if each in arguments))
    }
    if arguments.command == "scan":
        needs |= dict.fromkeys(("replicates", "seed"), ("threshold",))
    needs |= {"labels_of": ("inverse",), "sheets": ("stack",)}
    if len(given(arguments, "sheet", "sheets")) == 2:
        raise UsageError("Give --sheet or --sheets, and not both.")
    if arguments.command != "layout":  # there --groups counts groups of treatments
        needs |= dict.fromkeys(("groups", "genomic"), ("pedigree",))
    needs |= dict.fromkeys(("blend", "tau", "omega", "no_tune"), ("genomic",))
    if arguments.command == "layout" and arguments.generator not in ON_A_BOOK:
        needs |= dict.fromkeys(READING, ("treatments_from",))
    if arguments.command == "fit":
        of_means = ("means", "pairs", "sed", "trends", "slopes")
        needs |= {"by": (*of_means, "select"), "at": (*of_means, "select", "simple_effects")}
        needs |= {"level": (*of_means, "predict"), "scale": ("means", "pairs", "select", "predict")}
        needs |= {"letters": ("means", "slopes"), "adjust": ("pairs", "letters")}
        needs |= dict.fromkeys(("control", "controls", "side"), ("pairs",))
        needs |= {"ddf": (*of_means, "anova", "simple_effects", "predict"), "heritability_kind": ("heritability",)}
        needs |= {"slopes": ("of",), "of": ("slopes", "pairs", "means"), "criterion": ("or_formula", "or_residual")}
        needs |= dict.fromkeys(("interval", "fixed_only"), ("predict",))
        needs |= {"within": ("test",), "replicates": ("test",), "seed": ("test", "select"), "fraction": ("select",)}
        if arguments.save and (arguments.split or len(arguments.response or ()) > 1):
            raise UsageError("--save keeps one fit. Leave out --split, and give one --response.")
        needs |= {"mean_weights": ("means",), "sheet_per_trial": ("means",)}
        if arguments.mean_weights and arguments.scale == "response":
            raise UsageError("A second stage is analysed on the scale of the first. Leave out --scale.")
        needs |= {"test": ("anova",), "quadrature": ("family", "link", "nonlinear", "dispersion")}
        for table in arguments.table or ():
            if table in REQUESTS and not given(arguments, table):
                raise UsageError(f"--table {table} needs {flag(table)}.")
    for option in given(arguments, *needs):
        if not given(arguments, *needs[option]):
            raise UsageError(f"{flag(option)} has no effect without {' or '.join(map(flag, needs[option]))}.")
