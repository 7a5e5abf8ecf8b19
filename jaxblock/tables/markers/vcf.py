"""Variant call files, by cyvcf2."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.tables.markers.source import MarkerChunk, MarkerSource, reader_for

ENDINGS = (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf")
_END_OF_BLOCKS = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")  # of a file from bgzip


def read_vcf(path: Path) -> MarkerSource:
    """It counts the alleles that are not the reference. A dosage, DS, is used in place of a call where there is one."""
    library = reader_for("cyvcf2", "cyvcf2", "A VCF file")
    _refuse_truncated(path)

    @contextlib.contextmanager
    def opened() -> Iterator[Any]:
        library.cyvcf2.set_htslib_log_level(0)  # it would print what the error says
        try:
            # A whole path, since the reader would take some names for addresses on a network.
            with contextlib.closing(library.VCF(os.path.abspath(path))) as file:
                yield file
        except JaxblockError:
            raise
        except Exception as error:  # the reader has no class of its own
            raise JaxblockError(f"{path} is truncated or damaged ({error}). Copy it again.") from None

    def chunks(size: int) -> Iterator[MarkerChunk]:
        with opened() as file:
            while records := [(_about(each), _counts(each, path)) for each in itertools.islice(file, size)]:
                about = pd.DataFrame(
                    [each for each, _ in records], columns=["marker", "chromosome", "position", "allele"]
                )
                yield MarkerChunk(about.set_index("marker"), np.array([each for _, each in records]).T)

    with opened() as file:
        return MarkerSource(pd.Index(file.samples), None, chunks)


def _about(variant: Any) -> tuple[str, str, int, str]:
    return variant.ID or f"{variant.CHROM}:{variant.POS}", variant.CHROM, variant.POS, ",".join(variant.ALT)


def _counts(variant: Any, path: Path) -> np.ndarray:
    if "DS" in variant.FORMAT:
        dosages = variant.format("DS")
        return np.where(np.isnan(dosages[:, 0]), np.nan, np.nansum(dosages, 1))
    if "GT" not in variant.FORMAT:
        raise JaxblockError(f"{_about(variant)[0]} has neither GT nor DS in {path}. Give a file with genotypes.")
    alleles = variant.genotype.array()[:, :-1]  # the last column is the phase. -1 is missing, and -2 pads a haploid
    return np.where((alleles == -1).any(1), np.float32("nan"), (alleles > 0).sum(1, dtype=np.float32))


def _refuse_truncated(path: Path) -> None:
    """The reader would stop in silence at the end of a block, or take part of a line for all of it."""
    with path.open("rb") as file:
        head = file.read(16)
        file.seek(max(path.stat().st_size - len(_END_OF_BLOCKS), 0))
        tail = file.read()
    is_in_blocks = head[:4] == _END_OF_BLOCKS[:4] and head[12:14] == b"BC"
    if (is_in_blocks and tail != _END_OF_BLOCKS) or (head.startswith(b"##") and not tail.endswith(b"\n")):
        raise JaxblockError(f"{path} is truncated: it lacks the end that such a file has. Copy it again.")
