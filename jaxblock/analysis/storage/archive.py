"""The container: a zip file of one JSON document and NumPy arrays, with a version and checksums. Nothing is pickled."""

import hashlib
import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxblock import __version__
from jaxblock.errors import JaxblockError, listing
from jaxblock.memory import require_memory
from jaxblock.tables.writing import write_whole

FORMAT, VERSIONS, MANIFEST = "jaxblock-fit", (1,), "fit.json"
_ARRAY = "array in"  # the key of the object that stands for an array in the document


def write_archive(path: Any, content: dict[str, Any], overwrite: bool) -> None:
    """`content` is what JSON holds, and NumPy's arrays and numbers."""
    members: dict[str, bytes] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise JaxblockError(
                f"A {type(value).__name__} such as {value!r} cannot be saved. Make it text or a number."
            )
        np.save(stream := io.BytesIO(), value, allow_pickle=False)
        members[name := f"{len(members)}.npy"] = stream.getvalue()
        return {_ARRAY: name, "sha256": _digest(members[name])}

    text = json.dumps(content, default=plain)
    head = {
        "format": FORMAT,
        "version": VERSIONS[-1],
        "jaxblock_version": __version__,
        "sha256": _digest(text.encode()),
    }
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in {MANIFEST: json.dumps(head | {"content": json.loads(text)}).encode(), **members}.items():
            archive.writestr(name, data)
    write_whole(Path(os.path.expanduser(path)), stream.getvalue(), overwrite=overwrite)


def read_archive(path: Any) -> dict[str, Any]:
    try:
        data = Path(os.path.expanduser(path)).read_bytes()
    except (OSError, TypeError, ValueError) as error:
        raise JaxblockError(
            f"Cannot read {path}: {getattr(error, 'strerror', error)}. Give a file from fit.save."
        ) from None
    if not data.startswith(b"PK\x03\x04"):
        raise JaxblockError(f"{path} is not a saved fit. Give a file from fit.save; a pickle is never opened.")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _content(archive, path)
    except JaxblockError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, NotImplementedError, RuntimeError) as error:
        raise damaged(path, f"it is cut short or altered ({error})") from None


def _content(archive: zipfile.ZipFile, path: Any) -> dict[str, Any]:
    require_memory(2 * sum(each.file_size for each in archive.infolist()), f"Opening {path}", "Raise the limit.")
    manifest = json.loads(archive.read(MANIFEST)) if MANIFEST in archive.namelist() else None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise JaxblockError(
            f"{path} is not a saved fit: it has no {MANIFEST} of jaxblock's. Give a file from fit.save."
        )
    if manifest.get("version") not in VERSIONS:
        raise JaxblockError(
            f"{path} has format version {manifest.get('version')!r}, and this jaxblock reads version "
            f"{listing(VERSIONS)}. Upgrade jaxblock."
        )
    text = json.dumps(manifest["content"])
    if _digest(text.encode()) != manifest["sha256"]:
        raise damaged(path, f"{MANIFEST} does not match its checksum")

    def with_arrays(entry: dict[str, Any]) -> Any:
        if _ARRAY not in entry:
            return entry
        data = archive.read(entry[_ARRAY])
        if _digest(data) != entry["sha256"]:
            raise damaged(path, f"{entry[_ARRAY]} does not match its checksum")
        return np.load(io.BytesIO(data), allow_pickle=False)

    return json.loads(text, object_hook=with_arrays)


def damaged(path: Any, reason: str) -> JaxblockError:
    return JaxblockError(f"The saved fit {path} is damaged: {reason}. Restore it from a copy, or fit the model again.")


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
