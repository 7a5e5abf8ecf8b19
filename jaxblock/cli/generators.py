"""The layout generators as subcommands. They are listed here so that --help need not import them."""

from typing import Any, NamedTuple

from jaxblock.cli import values


class Generator(NamedTuple):
    about: str
    required: tuple[str, ...]
    optional: tuple[str, ...]
    example: str


GENERATORS = {
    "alpha": Generator(
        "complete replicates of incomplete blocks, for any number of treatments",
        ("block_size", "replicates"),
        ("checks", "check_plots"),
        "--treatments 24 --block-size 4 --replicates 3",
    ),
    "complete_blocks": Generator(
        "each replicate is one block", ("replicates",), (), "--treatments Ada Bor Cid --replicates 4"
    ),
    "square_lattice": Generator(
        "p x p treatments in blocks of p", (), ("replicates", "classifications"), "--treatments 25 --replicates 3"
    ),
    "lattice_square": Generator(
        "p x p treatments in squares of rows and columns",
        (),
        ("replicates", "classifications"),
        "--treatments 16 --classifications 0,1 2,3",
    ),
    "rectangular_lattice": Generator(
        "p(p - 1) treatments in blocks of p - 1",
        (),
        ("replicates", "classifications"),
        "--treatments 20 --replicates 3",
    ),
    "bib": Generator(
        "every pair of treatments meets equally often",
        ("block_size",),
        ("replicates",),
        "--treatments 13 --block-size 4",
    ),
    "linked_blocks": Generator(
        "every two blocks overlap equally", ("block_size",), ("replicates",), "--treatments 10 --block-size 4"
    ),
    "cyclic": Generator(
        "shifts of initial blocks",
        (),
        ("block_size", "replicates", "initial_blocks"),
        "--treatments 13 --initial-blocks 0,1,4 0,2,7",
    ),
    "group_divisible": Generator(
        "one concurrence within groups, another between them",
        ("groups", "block_size"),
        ("replicates", "concurrences"),
        "--treatments 12 --groups 6 --block-size 4 --concurrences 2 1",
    ),
    "augmented": Generator(
        "checks in every block, new treatments once each",
        ("checks", "blocks"),
        (),
        "--treatments 40 --checks Ada Bor --blocks 5",
    ),
    "row_column": Generator(
        "complete replicates of rows and columns, for any number of treatments",
        ("rows", "cols", "replicates"),
        ("latinised", "steps"),
        "--treatments 12 --rows 3 --cols 4 --replicates 3",
    ),
    "partially_replicated": Generator(
        "some entries twice and the others once, optimised for a spatial model",
        ("repeated", "rows", "cols"),
        ("checks", "check_plots", "sites", "steps"),
        "--treatments 20 --repeated 4 --rows 6 --cols 4",
    ),
    "split_plot": Generator(
        "each block is a whole plot",
        ("whole_treatments", "replicates"),
        (),
        "--whole-treatments dry wet --treatments 4 --replicates 3",
    ),
    "split_split_plot": Generator(
        "whole plots that are split, and split again",
        ("whole_treatments", "split_treatments", "replicates"),
        (),
        "--whole-treatments dry wet --split-treatments 3 --treatments 4 --replicates 3",
    ),
    "strip_plot": Generator(
        "one factor on strips across each replicate, and the other on strips along it",
        ("whole_treatments", "replicates"),
        (),
        "--whole-treatments dry wet --treatments 4 --replicates 3",
    ),
    "factorial": Generator(
        "every combination of several factors, in complete or confounded blocks",
        ("replicates",),
        ("block_size",),
        "--factor gen 3 --factor nitro 0 60 120 --replicates 4",
    ),
}

NAMES: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
_COUNT: dict[str, Any] = {"type": int, "metavar": "N"}
_LISTS: dict[str, Any] = {"nargs": "+", "action": "extend", "type": values.whole_numbers, "metavar": "N,N"}
OPTIONS: dict[str, dict[str, Any]] = {
    "block_size": {**_COUNT, "help": "plots in a block"},
    "replicates": {**_COUNT, "help": "plots of each treatment"},
    "rows": {**_COUNT, "help": "of a replicate, or of a partially replicated field"},
    "cols": {**_COUNT, "help": "the same for columns"},
    "latinised": {"choices": ("cols", "rows"), "help": "spread each treatment over those that run through the field"},
    "steps": {**_COUNT, "help": "swaps in the search; the default suits the size"},
    "repeated": {**NAMES, "help": "entries with two plots at a site: a count, or their names"},
    "check_plots": {**_COUNT, "help": "of each check at each site, or in each replicate (default: 2)"},
    "sites": {**NAMES, "help": "a count, or their names"},
    "groups": {**_COUNT, "help": "the number of equal groups of treatments"},
    "blocks": {**_COUNT, "help": "the number of blocks"},
    "checks": {**NAMES, "help": "a count, or their names"},
    "whole_treatments": {**NAMES, "help": "of the whole plots: a count, or their names"},
    "split_treatments": {**NAMES, "help": "of the subplots: a count, or their names"},
    "concurrences": {"type": int, "nargs": 2, "metavar": ("WITHIN", "BETWEEN"), "help": "meetings of a pair"},
    "initial_blocks": {**_LISTS, "help": "the blocks to shift, with treatments counted from 0"},
    "classifications": {
        **_LISTS,
        "help": "how many to use in turn, or the one for each replicate, from 0 (ROW,COLUMN in a lattice square)",
    },
}
