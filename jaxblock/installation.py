"""The package's own files, so that a stored program is known to come from the code that this process runs."""

import contextlib
import functools
import os
import sys

FOLDER = os.path.dirname(os.path.abspath(__file__))


def _paths() -> list[str]:
    archive = getattr(sys.modules[__name__].__loader__, "archive", None)  # of a package in a zip file
    if archive is not None:
        return [archive]
    return sorted(
        os.path.join(folder, name)
        for folder, _, names in os.walk(FOLDER)
        for name in names
        if name.endswith((".py", ".pyc")) and os.path.basename(folder) != "__pycache__"
    )


def _stamps() -> dict[str, tuple[int, ...]]:
    stamps: dict[str, tuple[int, ...]] = {}
    for path in _paths():
        with contextlib.suppress(OSError):  # a dangling link, which cannot be imported either
            status = os.stat(path)
            stamps[path] = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return stamps


# Modules are imported as they are needed, so those in memory are of one release only while no file changes.
_AT_IMPORT = _stamps()


def is_unchanged() -> bool:
    """Whether the files are still those that were there when the package was imported."""
    return _stamps() == _AT_IMPORT


@functools.cache
def source_digest() -> str | None:
    """Of the code in memory. None if its files cannot be read, or have changed."""
    import hashlib

    found = hashlib.sha256()
    try:
        for path in _AT_IMPORT:
            with open(path, "rb") as file:
                found.update(file.read())
    except OSError:
        return None
    return found.hexdigest() if _AT_IMPORT and is_unchanged() else None
