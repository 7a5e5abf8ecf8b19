"""The flags that describe a covariance model, as the library's options."""

from argparse import Namespace
from typing import Any

from jaxblock.cli.arguments import given, mappings
from jaxblock.model.term_options import read_relatives


def structure_options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, "factors", "weights", "residual") | mappings(
        arguments, "covariance", "kinship", "pedigree"
    )
    for option in ("kinship", "pedigree"):
        if option in options:
            options[option] = read_relatives(option, options[option])
    return options
