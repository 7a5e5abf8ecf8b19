"""Files that were compressed by gzip, bzip2 or xz."""

import importlib
import io
import re

from jaxblock.errors import JaxblockError
from jaxblock.tables.grid import MAX_BYTES, too_large

_SIGNATURES = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh[1-9]1AY&SY", "lzma": rb"\xfd7zXZ\x00"}


def decompressed(content: bytes, source: str) -> bytes:
    """Any other content is returned as it is. The limit on a file's size holds for what it unpacks to."""
    module = next((name for name, signature in _SIGNATURES.items() if re.match(signature, content)), None)
    if module is None:
        return content
    opened = importlib.import_module(module).open
    try:
        with opened(io.BytesIO(content)) as stream:
            content = stream.read(MAX_BYTES + 1)
    except Exception as error:  # the three modules have no common class for a damaged file
        raise JaxblockError(f"{source} is a compressed file that is damaged ({error}). Copy it again.") from None
    if len(content) > MAX_BYTES:
        raise too_large(source, "the file unpacks to too large a size")
    return content
