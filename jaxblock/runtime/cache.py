"""The folder in which compiled programs persist. It holds code, so only what the user alone could write is read."""

import contextlib
import hashlib
import os
import stat
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from jaxblock.errors import warn

VARIABLE = "JAXBLOCK_CACHE"
OFF = ("", "0", "off", "no", "none", "false")
ON = ("1", "on", "yes", "true")
MOST_BYTES = 500_000_000
SUFFIX = ".jaxblock-program"

_chosen: dict[str, Path] = {}  # "asked" for by the user's code
_refused: set[Path] = set()


def enable_cache(folder: str | os.PathLike[str]) -> None:
    """Keeps compiled programs in this folder, in place of the user's own cache folder.

    The environment variable JAXBLOCK_CACHE does the same. The folder can be deleted at any time.

    Parameters
    ----------
    folder
        It is made if it is missing. If others can write to it, it is not used, and a warning says so. On Windows it
        must lie in your own profile.

    Raises
    ------
    OSError
        If the folder cannot be made.

    Examples
    --------
    >>> import jaxblock as jb
    >>> jb.enable_cache("compiled")
    """
    path = Path(folder).expanduser().absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    _chosen["asked"] = path


def _usual_folder() -> Path | None:
    named = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if named.is_absolute():  # by its specification, a relative one is to be ignored
        return named / "jaxblock"
    try:
        home = Path.home()
    except RuntimeError:  # a user may have none
        return None
    if not os.path.isdir(home):  # and it is not for us to make one
        return None
    return home / {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache") / "jaxblock"


def _is_private(path: Path, status: os.stat_result) -> bool:
    if sys.platform == "win32":
        # Python cannot read its lists of access. It keeps a user's profile to that user, and few other places.
        profile = os.environ.get("USERPROFILE")
        return profile is not None and path.resolve().is_relative_to(Path(profile).resolve())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _folder() -> Path | None:
    if "asked" in _chosen:
        return _chosen["asked"]
    named = os.environ.get(VARIABLE, "on")
    if named.strip().lower() in OFF:
        return None
    return _usual_folder() if named.strip().lower() in ON else Path(os.path.expanduser(named))


def current() -> "Cache | None":
    """None if there is no cache, or it cannot be used."""
    folder = _folder()
    if folder is None:
        return None
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder, folder.stat()):
            return Cache(folder)
        if folder == _usual_folder() and not os.access(folder, os.W_OK):
            return None  # another user's home, as in many containers
    except OSError:
        return None
    if folder not in _refused:
        _refused.add(folder)
        cause = "It lies outside your profile, and others may" if sys.platform == "win32" else "Others can"
        warn(f"No compiled program is kept in {folder}. {cause} write to it. Name a folder of your own.")
    return None


@dataclass(frozen=True)
class Cache:
    """An entry is a checksum of its key and content, then the content. A failing disk costs time alone."""

    folder: Path

    def _path(self, key: str) -> Path:
        return self.folder / (hashlib.sha256(key.encode()).hexdigest() + SUFFIX)

    def read(self, key: str) -> bytes | None:
        try:
            with self._path(key).open("rb") as file:
                entry = file.read() if _is_private(self._path(key), os.fstat(file.fileno())) else b""
        except OSError:
            return None
        if entry[:32] != _checksum(key, entry[32:]):
            return None
        with contextlib.suppress(OSError):
            os.utime(self._path(key))  # the entries that were used longest ago go first
        return entry[32:]

    def write(self, key: str, content: bytes) -> None:
        with contextlib.suppress(OSError):
            descriptor, draft = tempfile.mkstemp(SUFFIX, "draft-", self.folder)
            try:
                with os.fdopen(descriptor, "wb") as file:
                    file.write(_checksum(key, content) + content)
                os.replace(draft, self._path(key))
            finally:
                Path(draft).unlink(missing_ok=True)
            self._trim()

    def _trim(self) -> None:
        entries = []
        for path in self.folder.glob(f"*{SUFFIX}"):
            with contextlib.suppress(OSError):  # another process may have removed it
                entries.append((path.stat(), path))
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > MOST_BYTES:
                path.unlink(missing_ok=True)


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
