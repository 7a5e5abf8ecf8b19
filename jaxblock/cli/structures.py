"""The flags that describe a model, as the library's options."""

from argparse import Namespace
from typing import Any

from jaxblock.cli.arguments import TEXT_OPTIONS, UsageError, given, mappings
from jaxblock.cli.values import is_count
from jaxblock.model.relatives.relationship import Relationship
from jaxblock.model.term_options import read_relatives


def structure_options(arguments: Namespace) -> dict[str, Any]:
    options = given(arguments, "factors", *TEXT_OPTIONS) | mappings(
        arguments, "covariance", "kinship", "hold", "nonlinear"
    )
    if "covariance" in options:  # animal+dam joins two terms
        options["covariance"] = {
            tuple(key.split("+")) if "+" in key and "|" not in key else key: kind
            for key, kind in options["covariance"].items()
        }
    kinships = read_relatives("kinship", options.pop("kinship", None))
    inverses = _inverses(arguments)
    if twice := kinships.keys() & inverses.keys():
        raise UsageError(f"{twice.pop()} has both --kinship and --inverse. Keep one.")
    found = {"kinship": kinships | inverses, "pedigree": _pedigrees(arguments)}
    return options | {option: each for option, each in found.items() if each}


def _pedigrees(arguments: Namespace) -> dict[str, Relationship]:
    """--groups and --genomic belong to every pedigree that is named."""
    paths = mappings(arguments, "pedigree").get("pedigree", {})
    groups = getattr(arguments, "groups", None)
    if groups == ["negative"] or (groups and len(groups) == 1 and is_count(groups[0])):
        groups = int(groups[0]) if is_count(groups[0]) else groups[0]
    read = {path: Relationship.from_pedigree(path, groups) for path in dict.fromkeys(paths.values())}
    if given(arguments, "genomic"):
        settings = given(arguments, "blend", "tau", "omega") | {"tune": not arguments.no_tune}
        read = {path: Relationship.single_step(each, arguments.genomic, **settings) for path, each in read.items()}
    return {term: read[path] for term, path in paths.items()}


def _inverses(arguments: Namespace) -> dict[str, Relationship]:
    found = mappings(arguments, "inverse", "labels_of")
    paths, labels = found.get("inverse", {}), found.get("labels_of", {})
    if lacking := labels.keys() - paths.keys():
        raise UsageError(f"--labels-of names {lacking.pop()}, which has no --inverse.")
    sources = {term: (path, labels.get(term)) for term, path in paths.items()}
    read = {source: Relationship.from_inverse(*source) for source in dict.fromkeys(sources.values())}
    return {term: read[source] for term, source in sources.items()}
