"""`Relationship`: the public ways to make a known covariance among individuals."""

from collections.abc import Iterable, Sequence
from dataclasses import fields

from scipy import sparse

from jaxblock.argument_types import FilePath, Frame, Label, Table
from jaxblock.model.relatives.kinship import read_kinship
from jaxblock.model.relatives.labelled import Relatives
from jaxblock.model.relatives.pedigree import read_pedigree


class Relationship(Relatives):
    """A known covariance among individuals. It goes wherever a kinship or a pedigree does, and is checked only once.

    Make one with `from_pedigree`, `from_inverse` or `single_step`. Its `labels` are those of the individuals.
    """

    @classmethod
    def _of(cls, relatives: Relatives) -> "Relationship":
        return cls(*(getattr(relatives, each.name) for each in fields(relatives)))

    def __repr__(self) -> str:
        groups = "" if self.groups is None else ", with genetic groups"
        return f"Relationship({self.kind} of {len(self.labels):,} individuals{groups})"

    @classmethod
    def from_pedigree(cls, table: Table, groups: Iterable[Label] | str | int | None = None) -> "Relationship":
        """The additive relationships of a pedigree, with any genetic groups.

        The groups have fixed effects, which predictions include. The first is zero, unless some unknown parent has
        none.

        Parameters
        ----------
        table
            As for `pedigree` of `jb.fit`.
        groups
            The labels of the parents that are groups; or "negative", for BLUPF90's negative parents; or the number of
            first rows that are groups, as in ASReml.

        Returns
        -------
        Relationship
            Of the individuals, without the groups.

        Raises
        ------
        JaxblockError
            If the pedigree is faulty, or a group is an individual too or is nobody's parent.

        Examples
        --------
        >>> import jaxblock as jb
        >>> table = {"id": ["a", "b", "c"], "sire": ["old", "new", "a"], "dam": ["old", "new", "b"]}
        >>> jb.Relationship.from_pedigree(table, groups=["old", "new"])
        Relationship(pedigree of 3 individuals, with genetic groups)
        """
        return cls._of(read_pedigree(table, groups=groups))

    @classmethod
    def from_inverse(
        cls, table: Table | sparse.sparray, labels: Sequence[Label] | FilePath | None = None
    ) -> "Relationship":
        """A relationship that is given by its sparse inverse, as in ASReml's .giv and BLUPF90's user_file.

        Parameters
        ----------
        table
            A table or file with the row, column and value of each entry, in either triangle or both. Or a SciPy sparse
            matrix.
        labels
            If rows and columns are numbered from 1, their labels in order: a list, or a file with one on each line.
            Otherwise the first two columns are the labels.

        Returns
        -------
        Relationship
            It is factorised, and never made dense.

        Raises
        ------
        JaxblockError
            If the matrix is not positive definite, its triangles differ, or a number has no label.

        Examples
        --------
        >>> import jaxblock as jb
        >>> entries = {"row": [1, 2, 2], "column": [1, 1, 2], "value": [2, -1, 2]}
        >>> jb.Relationship.from_inverse(entries, labels=["a", "b"])
        Relationship(inverse of 2 individuals)
        """
        from jaxblock.model.relatives.inverses import read_inverse

        return cls._of(read_inverse(table, labels))

    @classmethod
    def single_step(
        cls,
        pedigree: "Table | Relationship",
        genomic: Frame | FilePath,
        blend: float = 0.05,
        tune: bool = True,
        tau: float = 1,
        omega: float = 1,
    ) -> "Relationship":
        """A pedigree with a genomic kinship G for some of its members: H⁻¹ = A⁻¹ + [0, 0; 0, τG⁻¹ - ωA₂₂⁻¹].

        Parameters
        ----------
        pedigree
            A table, a file, or the result of `from_pedigree`.
        genomic
            A labelled kinship, such as `jb.genomic_kinship` gives, or a file.
        blend
            G is first replaced by (1 - blend) G + blend A₂₂, which gives it an inverse.
        tune
            It is then replaced by a + bG, with the mean diagonal and off-diagonal of A₂₂.
        tau
            The weight of G⁻¹.
        omega
            The weight of A₂₂⁻¹.

        Returns
        -------
        Relationship
            Of everyone in the pedigree.

        Raises
        ------
        JaxblockError
            If the pedigree lacks a genotyped individual, or G or H has no inverse.

        Examples
        --------
        >>> import jaxblock as jb
        >>> import pandas as pd
        >>> table = {"id": ["c", "d"], "sire": ["a", "a"], "dam": ["b", "b"]}
        >>> jb.Relationship.single_step(table, pd.DataFrame([[1, 0.6], [0.6, 1]], ["c", "d"], ["c", "d"]))
        Relationship(pedigree with genotypes of 4 individuals)
        """
        from jaxblock.model.relatives.single_step import single_step

        return cls._of(single_step(read_pedigree(pedigree), read_kinship("genomic", genomic), blend, tune, tau, omega))
