"""A text file that is too large to hold. It has a row for each line, so it is copied to disk to be read by columns."""

import csv
import gzip
import io
import re
import tempfile
import threading
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from jaxblock.errors import JaxblockError
from jaxblock.tables.markers.in_memory import OF_PLINK
from jaxblock.tables.markers.source import MarkerChunk, MarkerSource

_MISSING = ("", "NA", "N/A", "NaN", "nan", ".", "*", "-")


def read_large_text(path: Path) -> MarkerSource:
    """The first row has the markers' names, and the first column the lines'."""
    copy, lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115  # it is closed when the source is gone
    try:
        names, lines = _copied(path, copy)
    except BaseException:
        copy.close()
        raise

    def chunks(size: int) -> Iterator[MarkerChunk]:
        for first in range(0, len(names), size):
            own = names[first : first + size]
            counts = np.empty((len(lines), len(own)), np.float32)
            with lock:
                for number, row in enumerate(counts):
                    copy.seek(row.itemsize * (number * len(names) + first))
                    copy.readinto(row.data)
            yield MarkerChunk(pd.DataFrame(index=own), counts)

    weakref.finalize(chunks, copy.close)
    return MarkerSource(pd.Index(lines), len(names), chunks)


def _copied(path: Path, copy: io.BufferedRandom) -> tuple[pd.Index, list[str]]:
    opened = gzip.open if path.suffix.lower() == ".gz" else open
    try:
        with opened(path, "rt", encoding="utf-8-sig", newline="") as file:
            head = file.readline()
            separator = max(",\t; ", key=head.count)
            header = next(csv.reader([head], delimiter=separator))
            label, first = (1, len(OF_PLINK)) if header[: len(OF_PLINK)] == OF_PLINK else (0, 1)
            lines = []
            for row in filter(None, csv.reader(file, delimiter=separator)):
                if len(row) != len(header):
                    raise JaxblockError(
                        f"In {path}, {row[0]} has {len(row):,} cells and the first row has {len(header):,}. The file "
                        "is truncated, or its first column has no name. Correct it, or copy it again."
                    )
                lines.append(row[label].strip())
                copy.write(_numbers(row[first:], header[first:], f"In {path}, {lines[-1]}").tobytes())
    except (OSError, EOFError, zlib.error, UnicodeDecodeError, csv.Error) as error:
        raise JaxblockError(f"{path} cannot be read to its end ({error}). Give whole text in UTF-8.") from None
    return pd.Index(header[first:]), lines


def _numbers(cells: list[str], names: list[str], place: str) -> np.ndarray:
    # A row has few distinct cells, so each is read once.
    codes, distinct = pd.factorize(np.asarray(cells, object))
    values = np.empty(len(distinct), np.float32)
    for code, cell in enumerate(distinct):
        if cell.strip() not in _MISSING and not re.fullmatch(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*", cell):
            marker = names[cells.index(cell)]
            raise JaxblockError(f"{place} has {cell!r} for {marker!r}. Give the count of one allele: 0, 1 or 2.")
        values[code] = np.nan if cell.strip() in _MISSING else float(cell)
    return values[codes]
