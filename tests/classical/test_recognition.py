import itertools

import pandas as pd
import pytest

from jaxblock import layouts
from jaxblock.classical import recognise
from tests.classical.block_oracle import from_blocks
from tests.trials import cunningham_henderson, shared

PAIRS = list(itertools.combinations(range(4), 2))
CYCLIC = [(row, col, (row + shift) % 7) for row in range(7) for col, shift in enumerate([0, 1, 3])]
LATIN = [(row, col, (row + col) % 4) for row in range(4) for col in range(4)]


def grid(cells):
    return pd.DataFrame(cells, columns=["row", "col", "treatment"])


@pytest.mark.parametrize(
    ("layout", "classes", "parameters"),
    [
        (layouts.complete_blocks(treatments=5, replicates=3, seed=0), ["complete"], {"blocks": 3, "block_size": 5}),
        (from_blocks(PAIRS), ["lattice", "BIB"], {"concurrence": 1, "repeats": [1, 1, 1]}),
        (layouts.bib(treatments=6, block_size=3, seed=0), ["BIB"], {"concurrence": 2, "replication": 5}),
        (layouts.bib(treatments=7, block_size=3, seed=0), ["BIB", "linked block"], {"linkage": 1}),
        (layouts.linked_blocks(treatments=10, block_size=4, seed=0), ["linked block"], {"blocks": 5}),
        (
            from_blocks([[2 * a, 2 * a + 1, 2 * b, 2 * b + 1] for a, b in PAIRS]),
            ["group divisible"],
            {"type": "singular"},
        ),
        (from_blocks(itertools.product("abc", "def")), ["group divisible"], {"type": "semi-regular", "groups": 2}),
        (
            from_blocks([[i, (i + 1) % 8, (i + 3) % 8] for i in range(8)]),
            ["group divisible"],
            {"type": "regular", "group_size": 2, "concurrence_within": 0, "concurrence_between": 1},
        ),
        (
            from_blocks([*itertools.product("ab", "cde"), "cd", "ce", "de", "ab"]),
            ["BIB"],
            {"concurrence": 1},
        ),
        (
            from_blocks([*itertools.product("ab", "cde"), *["cd", "ce", "de"] * 2, *["ab"] * 3]),
            ["inter- and intra-group balanced"],
            {"group_size": (2, 3), "concurrence_within": (2, 3)},
        ),
        (
            layouts.square_lattice(treatments=25, classifications=[0, 0, 1], seed=0),
            ["lattice", "resolvable"],
            {"classifications": 2},
        ),
        (
            layouts.lattice_square(treatments=9, classifications=[(0, 1), (2, 3)], seed=0),
            ["lattice square", "resolvable"],
            {"repeats": [1, 1, 1, 1], "rows": 6},
        ),
        (layouts.rectangular_lattice(treatments=12, replicates=2, seed=0), ["resolvable"], {"blocks": 8}),
        (grid(LATIN), ["Latin square"], {"columns": 4}),
        (grid(CYCLIC), ["Youden square"], {"concurrence": 1}),
        (grid(LATIN[1:]), ["row-column"], {"row_size": (3, 4)}),
        (from_blocks(["AB", "BC", "CD", "DE", "EA"]), ["incomplete block"], {"replication": 2}),
        (from_blocks(["AB", "AB", "CDE", "CD"]), ["disconnected"], {"sets": 2}),
        (cunningham_henderson(), ["unbalanced block"], {"block_size": (4, 8)}),
    ],
)
def test_names_and_parameters(layout, classes, parameters):
    roles = {"block": "block" if "block" in layout else ("row", "col"), "replicate": "rep" if "rep" in layout else None}
    found = recognise(layout.sample(frac=1, random_state=0), **roles)
    assert list(found.classes) == classes and repr(found).startswith(found.name)
    assert {name: found.parameters[name] for name in parameters} == parameters


def test_one_exchange_of_plots_spoils_a_lattice():
    layout = layouts.square_lattice(treatments=16, replicates=3, seed=0)
    layout.loc[[0, 5], "treatment"] = layout.loc[[5, 0], "treatment"].to_numpy()
    assert recognise(layout, replicate="rep").classes == ("resolvable",)


@pytest.mark.parametrize(
    ("trial", "roles", "name"),
    [
        ("cochran.bib", ("gen", "loc"), "BIB"),
        ("weiss.incblock", ("gen", "block"), "BIB"),
        ("cochran.pbib", ("treatment", "block"), "group divisible"),
        ("cochran.lattice", ("trt", ("row", "col"), "rep"), "lattice square"),
        ("john.alpha", ("gen", "block", "rep"), "resolvable"),
        ("kling.augmented", ("gen", "block"), "incomplete block"),
    ],
)
def test_real_trials(trial, roles, name):
    assert recognise(shared(trial), *roles).name == name
