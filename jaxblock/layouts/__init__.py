"""Randomised field books for block designs, and the evaluation of any layout."""

from jaxblock.layouts.balanced import bib, linked_blocks
from jaxblock.layouts.complete import augmented, complete_blocks, split_plot
from jaxblock.layouts.cyclic_designs import cyclic
from jaxblock.layouts.divisible import group_divisible
from jaxblock.layouts.evaluating import evaluate
from jaxblock.layouts.evaluation import Evaluation
from jaxblock.layouts.factorials import factorial, split_split_plot, strip_plot
from jaxblock.layouts.field_order import serpentine
from jaxblock.layouts.fields import partially_replicated, row_column
from jaxblock.layouts.lattices import lattice_square, rectangular_lattice, square_lattice
from jaxblock.layouts.optimal import optimise
from jaxblock.layouts.resolvable import alpha

__all__ = [
    "Evaluation",
    "alpha",
    "augmented",
    "bib",
    "complete_blocks",
    "cyclic",
    "evaluate",
    "factorial",
    "group_divisible",
    "lattice_square",
    "linked_blocks",
    "optimise",
    "partially_replicated",
    "rectangular_lattice",
    "row_column",
    "serpentine",
    "split_plot",
    "split_split_plot",
    "square_lattice",
    "strip_plot",
]
