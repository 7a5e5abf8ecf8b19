"""The types of arguments that many public functions share. Those of a model's options are in `model/arguments.py`."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

FilePath: TypeAlias = str | os.PathLike[str]
Label: TypeAlias = Hashable  # of a level: text, a number, or a tuple for a combination of factors
Precision: TypeAlias = Literal["float64", "float32"] | type | np.dtype


class Frame(Protocol):
    """A data frame of pandas or polars, or an Arrow table."""

    @property
    def columns(self) -> object: ...


class Labelled(Protocol):
    """A pandas Series."""

    def to_dict(self) -> Mapping[Hashable, float]: ...


Table: TypeAlias = Frame | Mapping[str, ArrayLike] | FilePath
ByName: TypeAlias = ArrayLike | Mapping[str, float] | Labelled  # a number for each parameter: in order, or by name
ByLevel: TypeAlias = ArrayLike | Mapping[Label, float] | Labelled  # the same for each level of a factor
ContrastWeights: TypeAlias = ByLevel | Sequence[ByLevel] | Mapping[str, ByLevel] | Frame
