"""What every source of markers offers."""

import importlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError


class MarkerChunk(NamedTuple):
    about: pd.DataFrame  # by marker. A file may give each one's chromosome, position, and the allele that is counted
    counts: np.ndarray  # (lines, markers), with NaN for a missing call


@dataclass(frozen=True)
class MarkerSource:
    """It can be read any number of times."""

    lines: pd.Index
    count: int | None  # of markers, if it is known before they are read
    chunks: Callable[[int], Iterator[MarkerChunk]]  # of so many markers


def reader_for(module: str, package: str, kind: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise JaxblockError(f"{kind} needs a reader of its own. Install it with: pip install {package}") from error
