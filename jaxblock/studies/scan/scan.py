"""`scan`: its arguments, checked before a marker is read."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from jaxblock.analysis.fit import Fit
from jaxblock.analysis.fixed.linear import t_tail
from jaxblock.argument_types import Label, Precision, Table
from jaxblock.core.inference.false_discoveries import false_discovery_rates
from jaxblock.errors import JaxblockError, listing
from jaxblock.layouts.arguments import whole_number
from jaxblock.runtime.placement import Devices, place
from jaxblock.studies.plan import number
from jaxblock.studies.scan.lines import Lines
from jaxblock.studies.scan.passes import Passes
from jaxblock.studies.scan.results import Scan
from jaxblock.tables.frames import as_numbers
from jaxblock.tables.inputs import as_frame, column_names
from jaxblock.tables.markers.dosages import MarkerDosages
from jaxblock.tables.reading import read_table

_SPELLINGS = {"chromosome": ("chromosome", "chrom", "chr"), "position": ("position", "pos", "bp")}


def scan(
    fit: Fit,
    markers: Table | ArrayLike,
    term: str | None = None,
    *,
    positions: Table | None = None,
    leave_out: str | None = None,
    min_frequency: float = 0.01,
    refits: int = 10,
    lines: Sequence[Label] | None = None,
    ploidy: int = 2,
    missing: float | Iterable[float] = (),
    centred: bool = False,
    precision: Precision = "float64",
    device: Devices | None = None,
    progress: bool | None = None,
) -> Scan:
    """Tests each marker as one more fixed covariate of a fit.

    If the lines are the only random term, REML is maximised again for each marker. For any other Gaussian model the
    variances are held, and the strongest markers are refitted. A family has the score test.

    Parameters
    ----------
    fit
        The result of `jb.fit`, usually with a kinship of the lines.
    markers
        As for `genomic_kinship`. They are read a few at a time, and matched to the lines by label.
    term
        The column of the lines. By default the one that has a kinship or pedigree.
    positions
        A table with the markers' names as its index or first column, and `chromosome` and `position`. A .bed or VCF
        file has its own.
    leave_out
        A column of those, such as "chromosome". For each of its levels the model is refitted, with the genomic kinship
        of all other markers in place of the fit's.
    min_frequency
        A marker whose rarer allele is rarer than this among the lines has no test.
    refits
        How many are refitted, where the variances are held.
    lines
        As for `genomic_kinship`.
    ploidy
        As for `genomic_kinship`.
    missing
        As for `genomic_kinship`. A missing call takes its marker's mean.
    centred
        As for `genomic_kinship`.
    precision
        "float64" or "float32", for the tests.
    device
        As for `fit`.
    progress
        Whether to show a bar.

    Returns
    -------
    Scan
        With its `table`, `inflation` and `threshold`.

    Raises
    ------
    JaxblockError
        If a file is truncated, the markers lack a line, or a dosage is out of range.

    Examples
    --------
    >>> import jaxblock as jb
    >>> trial = {"gen": list("ABCDEF") * 2, "y": [4, 6, 9, 11, 7, 3, 6, 7, 10, 12, 6, 4]}
    >>> markers = {"gen": list("ABCDEF"), "m1": [0, 0, 2, 2, 1, 0], "m2": [2, 0, 0, 2, 1, 1]}
    >>> jb.scan(jb.fit("y ~ (1 | gen)", trial), markers, "gen").table["estimate"].round(2).to_dict()
    {'m1': 2.71, 'm2': 0.13}
    """
    if not isinstance(fit, Fit):
        raise JaxblockError(f"scan needs the result of jb.fit, not a {type(fit).__name__}.")
    analysis, placement = fit._analysis, place(device, precision)
    of_fit = Lines.of(analysis, term)
    if any(each.name == of_fit.name for each in analysis.specification.coding.values):
        raise JaxblockError(f"{of_fit.name} is fixed, and so absorbs every marker. Refit with (1 | {of_fit.name}).")
    if leave_out is not None and (of_fit.term is None or analysis.model.covariance.terms[of_fit.term].kinship is None):
        raise JaxblockError(
            f"⟦leave_out=⟧ replaces the kinship of {of_fit.name}, and the fit has none. Give it ⟦kinship=⟧."
        )
    least, refits = number("⟦min_frequency=⟧", min_frequency, 0, 0.5), whole_number("refits", refits, 0)
    dosages = of_fit.among(MarkerDosages.of(markers, lines, ploidy, missing, centred))
    passes = Passes(
        analysis, of_fit, dosages, _read_positions(positions, leave_out), leave_out, least, placement, progress
    )
    table = passes.table(refits)
    p_values = t_tail(table["df"].to_numpy(), (table["estimate"] / table["std_error"]).to_numpy())
    table.insert(table.columns.get_loc("method"), "p_value", p_values)
    table.insert(table.columns.get_loc("method"), "q_value", false_discovery_rates(p_values))
    return Scan(table, passes)


def _read_positions(given: Any, leave_out: str | None) -> pd.DataFrame | None:
    if given is None:
        return None
    table = read_table(given) if isinstance(given, str | os.PathLike) else as_frame(given, column_names(given))
    spelt = {str(name).casefold(): name for name in table}
    names = {next((spelt[each] for each in own if each in spelt), None): name for name, own in _SPELLINGS.items()}
    if None in names and leave_out not in table:
        raise JaxblockError(f"⟦positions=⟧ needs the columns chromosome and position. It has {listing(table)}.")
    if table.columns[0] not in (*names, leave_out):
        table = table.set_index(table.columns[0])
    if not table.index.is_unique:
        raise JaxblockError(
            f"⟦positions=⟧ has {listing(table.index[table.index.duplicated()].unique())} more than once."
        )
    found = {name: table[own] for own, name in names.items() if own is not None}
    found |= {"position": as_numbers(found["position"])} if "position" in found else {}
    return pd.DataFrame(found | ({leave_out: table[leave_out]} if leave_out in table else {}), table.index)
