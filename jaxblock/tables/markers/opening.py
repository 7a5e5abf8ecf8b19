"""Any markers that users hold, as a source."""

import os
from pathlib import Path
from typing import Any

from jaxblock.errors import JaxblockError, listing
from jaxblock.tables.markers import in_memory, large_text, plink, vcf
from jaxblock.tables.markers.source import MarkerSource

MOST_BYTES = 2e7  # of text that is read whole, with all the care of `read_table`
COMPRESSION = 10


def open_markers(given: Any, lines: Any, ploidy: int) -> MarkerSource:
    """`lines` label the rows of an array."""
    if lines is not None and not in_memory.is_array(given):
        raise JaxblockError("⟦lines=⟧ labels the rows of an array, and these markers have their own. Leave it out.")
    source = (
        _of_file(given, ploidy) if isinstance(given, str | os.PathLike) else in_memory.of_table(given, lines, ploidy)
    )
    if not source.lines.is_unique:
        repeated = source.lines[source.lines.duplicated()].unique()
        raise JaxblockError(f"The markers have {listing(repeated)} more than once. Give each line one row.")
    return source


def _of_file(given: str | os.PathLike[str], ploidy: int) -> MarkerSource:
    path = Path(os.path.expanduser(given))
    name, head, size = path.name.lower(), b"", 0
    if path.is_file():
        with path.open("rb") as file:
            head, size = file.read(16), path.stat().st_size
    if head.startswith(plink.SIGNATURE) or (head and name.endswith(".bed")):
        return plink.read_plink(path)
    if head.startswith(b"##fileformat=VCF") or (head and name.endswith(vcf.ENDINGS)):
        return vcf.read_vcf(path)
    is_text = not head.startswith((b"PK", b"PAR1", b"\xd0\xcf", b"BZh", b"\xfd7z"))
    if is_text and size * (COMPRESSION if name.endswith(".gz") else 1) > MOST_BYTES:
        return large_text.read_large_text(path)
    return in_memory.of_table(given, None, ploidy)
