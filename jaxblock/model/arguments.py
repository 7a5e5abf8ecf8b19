"""The types of a model's options."""

from collections.abc import Collection, Iterable, Mapping
from typing import Protocol, TypeAlias

from numpy.typing import ArrayLike

from jaxblock.argument_types import FilePath, Frame, Label, Table
from jaxblock.core.covariance.user import Structure

Columns: TypeAlias = str | Iterable[str]
Weights: TypeAlias = str | ArrayLike
ResidualOption: TypeAlias = str | Structure
Covariances: TypeAlias = Mapping[str, str | Structure] | Mapping[str | tuple[str, ...], str | Structure]


class Related(Protocol):
    """A `Relationship`. Naming that class here would import pandas."""

    @property
    def labels(self) -> Collection[Label]: ...


Kinships: TypeAlias = Mapping[str, Frame | FilePath | Related]
Pedigrees: TypeAlias = Mapping[str, Table | Related]
