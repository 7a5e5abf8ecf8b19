"""PLINK's binary files, by bed-reader."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.tables.markers.source import MarkerChunk, MarkerSource, reader_for

SIGNATURE = b"\x6c\x1b"
_BIM = ("chromosome", "marker", "distance", "position", "allele", "other")


def read_plink(path: Path) -> MarkerSource:
    """It counts the first allele of the .bim file. A line's label is the second column of the .fam file."""
    open_bed = reader_for("bed_reader", "bed-reader", "A .bed file").open_bed
    fam, bim = path.with_suffix(".fam"), path.with_suffix(".bim")
    lines = pd.Index(np.concatenate([each[1] for each in _six_columns(fam, 2**16)]))
    count = sum(len(each) for each in _six_columns(bim, 2**16))
    due, size = 3 + count * math.ceil(len(lines) / 4), path.stat().st_size
    if size != due:
        raise JaxblockError(
            f"{path} has {size:,} bytes, and the {len(lines):,} lines of {fam.name} and {count:,} markers of "
            f"{bim.name} need {due:,}. One is truncated, or they do not belong together. Copy all three again."
        )

    def chunks(size: int) -> Iterator[MarkerChunk]:
        with open_bed(path, iid_count=len(lines), sid_count=count, count_A1=True) as bed:
            for own in _six_columns(bim, size):
                about = own.set_axis(_BIM, axis=1).set_index("marker")[["chromosome", "position", "allele"]]
                try:
                    about["position"] = pd.to_numeric(about["position"])
                    counts = bed.read(np.s_[:, own.index[0] : own.index[-1] + 1], dtype="float32")
                except ValueError as error:
                    raise JaxblockError(f"{path} or {bim.name} is damaged ({error}). Copy them again.") from None
                yield MarkerChunk(about, counts)

    return MarkerSource(lines, count, chunks)


def _six_columns(path: Path, rows: int) -> Iterator[pd.DataFrame]:
    """As text, so that 007 and NA stay labels."""
    try:
        with pd.read_csv(path, sep=r"\s+", header=None, dtype=str, na_filter=False, quoting=3, chunksize=rows) as parts:
            for part in parts:
                if part.shape[1] != 6 or (part[5] == "").any() or part[5].isna().any():
                    raise ValueError("a row does not have six columns")
                yield part
    except OSError as error:
        raise JaxblockError(f"Cannot read {path}: {error.strerror}. Keep it beside its .bed file.") from None
    except ValueError as error:
        raise JaxblockError(f"{path} is truncated or damaged: {str(error).strip()}. Copy it again.") from None
