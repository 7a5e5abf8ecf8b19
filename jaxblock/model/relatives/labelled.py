"""A known covariance among individuals, with their labels."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class GeneticGroups(NamedTuple):
    names: tuple[str, ...]  # of those that have an effect. The others, and any unknown parent, are the base
    shares: np.ndarray  # Q (individuals, names): the part of each individual's ancestry that is in each


@dataclass(frozen=True, eq=False)
class Relatives:
    structure: Any  # a `BaseStructure` that is a `Relationship`
    labels: pd.Index
    kind: str  # for messages
    source: str = ""  # the name of its file
    note: str = ""  # on how it was read or repaired
    groups: GeneticGroups | None = None
