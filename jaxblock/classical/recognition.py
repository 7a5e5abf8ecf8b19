"""Naming a block design from its incidence matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxblock.argument_types import Table
from jaxblock.classical.trial import Blocks, Trial, read_trial, sizes
from jaxblock.core.linalg.effects import Effect
from jaxblock.layouts import efficiency

DesignParameters = dict[str, Any] | None  # the parameters of a class of designs, if the design is in it


@dataclass(frozen=True, eq=False, repr=False)
class DesignClass:
    """What kind of design a layout is. Print it for one line."""

    classes: tuple[str, ...]  # every class that it belongs to, the most telling first
    parameters: dict[str, Any]  # a count that varies is given as (least, most)

    @property
    def name(self) -> str:
        return self.classes[0]

    def __repr__(self) -> str:
        also = f" (also {', '.join(self.classes[1:])})" if len(self.classes) > 1 else ""
        figures = ", ".join(f"{name.replace('_', ' ')} {_written(value)}" for name, value in self.parameters.items())
        return f"{self.name}{also}: {figures}"


def _written(value: Any) -> str:
    if isinstance(value, tuple):
        return f"{value[0]} to {value[1]}"
    return "+".join(map(str, value)) if isinstance(value, list) else str(value)


def _count(counts: np.ndarray) -> int | tuple[int, int]:
    least = int(counts.min())
    most = int(counts.max())
    return least if least == most else (least, most)


def _off_diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix[~np.eye(len(matrix), dtype=bool)]


def _is_regular(incidence: np.ndarray) -> bool:
    """Binary and incomplete, with equal blocks and equal replication."""
    is_binary_and_incomplete = incidence.max() == 1 > incidence.min()
    has_equal_margins = np.ptp(incidence.sum(0)) == np.ptp(incidence.sum(1)) == 0
    return is_binary_and_incomplete and has_equal_margins


def _meetings(incidence: np.ndarray) -> np.ndarray:
    return (incidence.astype(float) @ incidence.T).astype(int)


def _balanced(incidence: np.ndarray, name: str) -> DesignParameters:
    # By Fisher's inequality, which spares a large product.
    if not _is_regular(incidence) or len(incidence) > incidence.shape[1]:
        return None
    meetings = _off_diagonal(_meetings(incidence))
    return {name: int(meetings[0])} if meetings[0] > 0 and np.ptp(meetings) == 0 else None


def balanced_groups(concurrences: np.ndarray) -> list[np.ndarray]:
    """The largest groups of treatments that meet one another equally, and meet each outsider equally."""
    groups = []
    diagonal = np.eye(len(concurrences), dtype=bool)
    for within in np.unique(_off_diagonal(concurrences)):
        rows = np.column_stack([np.where(diagonal, within, concurrences), concurrences.diagonal()])
        members: dict[bytes, list[int]] = {}
        for treatment, row in enumerate(rows):
            members.setdefault(row.tobytes(), []).append(treatment)
        groups += [np.array(each) for each in members.values() if len(each) > 1]
    return sorted(groups, key=lambda group: group[0])


def _grouped(incidence: np.ndarray) -> dict[str, DesignParameters]:
    if not _is_regular(incidence):
        return {}
    concurrences = _meetings(incidence)
    r, k = (int(incidence[0].sum()), int(incidence[:, 0].sum()))
    groups = balanced_groups(concurrences)
    if len(groups) < 2 or sum(map(len, groups)) < len(incidence):
        return {}
    firsts = [group[0] for group in groups]
    within = np.array([concurrences[group[0], group[1]] for group in groups])
    between = _off_diagonal(concurrences[np.ix_(firsts, firsts)])
    counts = np.array([len(each) for each in groups])
    found: dict[str, Any] = {"groups": len(groups), "group_size": _count(counts)}
    found |= {"concurrence_within": _count(within), "concurrence_between": _count(between)}
    if np.ptp(within) or np.ptp(between) or np.ptp(counts):
        return {"inter- and intra-group balanced": found}
    if within[0] == r:
        kind = "singular"
    else:
        kind = "semi-regular" if r * k == len(incidence) * between[0] else "regular"
    return {"group divisible": found | {"type": kind}}


def lattice_classifications(treatments: Effect, blocks: tuple[Effect, ...]) -> tuple[np.ndarray, np.ndarray] | None:
    """If the blocks come from orthogonal classifications of p² treatments: each treatment's class in each
    classification (m, p²), and how often each block factor uses each classification (factors, m)."""
    incidence = np.concatenate([efficiency.incidence(treatments.codes, each.codes).T for each in blocks])
    order = int(incidence[0].sum())
    if not _is_regular(incidence) or order**2 != treatments.levels:
        return None
    distinct, firsts, which = np.unique(incidence, axis=0, return_index=True, return_inverse=True)
    if len(distinct) > order * (order + 1):
        return None
    shared = _meetings(distinct)
    if _off_diagonal(shared).max() > 1:
        return None
    parallel = shared != 1
    families = np.unique(parallel, axis=0)
    is_partition = (families.sum(1) == order).all() and (families.sum(0) == 1).all()
    if not is_partition or len(families) < 2:
        return None
    families = families[np.argsort([firsts[family].min() for family in families])]
    parts = np.split(which.ravel(), np.cumsum([each.levels for each in blocks])[:-1])
    repeats = [np.bincount(part, minlength=len(distinct)) for part in parts]
    uses = np.array([[own[family] for family in families] for own in repeats])
    if np.ptp(uses, axis=2).any():
        return None
    return np.array([distinct[family][np.argsort(firsts[family])].argmax(0) for family in families]), uses[:, :, 0]


def _lattice(trial: Trial) -> DesignParameters:
    found = lattice_classifications(trial.treatments, trial.blocks)
    if found is None or (len(trial.blocks) == 2 and not trial.fills_grids):
        return None
    return {"classifications": len(found[0]), "repeats": found[1].sum(0).tolist()}


def _is_complete(incidence: np.ndarray) -> bool:
    return bool(np.ptp(incidence) == 0)


def describe(trial: Trial) -> DesignClass:
    evaluation = trial.evaluation
    incidences = [efficiency.incidence(trial.treatments.codes, each.codes) for each in trial.blocks]
    parameters = {"treatments": len(trial.levels), "replication": _count(sizes(trial.treatments))}
    for kind, each in zip(trial.block_kinds, trial.blocks, strict=True):
        parameters |= {kind: each.levels, f"{kind[:-1]}_size": _count(sizes(each))}
    found: dict[str, DesignParameters] = {
        "disconnected": None if evaluation.connected else {"sets": len(evaluation.connected_sets)}
    }
    if len(incidences) == 1:
        (incidence,) = incidences
        found |= {"complete": {} if _is_complete(incidence) else None, "lattice": _lattice(trial)}
        found |= {"BIB": _balanced(incidence, "concurrence"), "linked block": _balanced(incidence.T, "linkage")}
        found |= _grouped(incidence)
        general = "incomplete block" if incidence.min() == 0 else "unbalanced block"
    else:
        complete = [_is_complete(each) and each.max() == 1 for each in incidences]
        general = "row-column"
        found["lattice square"] = _lattice(trial)
        if any(complete) and trial.fills_grids:
            found["Latin square"] = {} if all(complete) else None
            found["Youden square"] = _balanced(incidences[complete.index(True) - 1], "concurrence")
    found["resolvable"] = {} if trial.replicates.levels > 1 and evaluation.resolvable else None
    classes = [name for name, each in found.items() if each is not None]
    for own in found.values():
        parameters |= own or {}
    return DesignClass(tuple(classes or [general]), parameters)


def recognise(
    data: Table, treatment: str = "treatment", block: Blocks = "block", replicate: str | None = None
) -> DesignClass:
    """The classes that a layout belongs to, with its parameters. `block` may be a pair for rows and columns.

    The classes are "disconnected", "complete", "lattice", "lattice square", "BIB", "linked block", "group divisible",
    "inter- and intra-group balanced", "Latin square", "Youden square" and "resolvable", which needs `replicate`. A
    layout in none of them is "incomplete block", "unbalanced block" or "row-column".

    Parameters
    ----------
    data
        A table with a row for each plot, or the path of one.
    treatment
        The column of treatments.
    block
        The column of blocks, or a pair of them for rows and columns.
    replicate
        The column of replicates, within which the blocks lie.

    Returns
    -------
    DesignClass
        A `DesignClass`. Print it for one line.

    Raises
    ------
    JaxblockError
        If a column is absent.

    Examples
    --------
    >>> import jaxblock as jb
    >>> jb.classical.recognise(jb.layouts.bib(treatments=7, block_size=3, seed=1)).name
    'BIB'
    """
    return describe(read_trial(data, treatment, block, replicate))
