"""The flags that describe a covariance model, as the library's options."""

from argparse import Namespace
from typing import Any

from jaxblock.cli.arguments import given, mappings
from jaxblock.model.pedigree import read_pedigree
from jaxblock.tables.matrices import read_matrix


def structure_options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, "factors", "weights", "residual") | mappings(
        arguments, "covariance", "kinship", "pedigree"
    )
    for option, read in (("kinship", read_matrix), ("pedigree", read_pedigree)):
        if option in options:
            files = {path: read(path) for path in dict.fromkeys(options[option].values())}
            options[option] = {term: files[path] for term, path in options[option].items()}
    return options
