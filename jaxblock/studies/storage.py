"""A study in a folder: one JSON file, replaced atomically, and NumPy files of kept replicates that it lists."""

import io
import json
import os
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxblock.errors import JaxblockError, listing, warn
from jaxblock.runtime.fingerprints import UNKNOWABLE, digest
from jaxblock.studies.moments import Tally
from jaxblock.tables import files

FORMAT = "jaxblock-study"
VERSIONS = (1, 2)  # the second adds "models" to the definition, for a study with a formula
MANIFEST = "study.json"
INNER_DIGESTS = "functions"  # a key of the definition, which 0.3.0 and earlier releases did not write
MOMENTS = ("count", "total", "squares")


def canonical(value: Any) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"))


def _part_name(cell: int, part: dict[str, Any]) -> str:
    return f"kept-{cell}-{int(part['first'])}-{int(part['stop'])}.npy"


class Folder:
    """`share` runs a reading action, and may hand its result to other processes."""

    def __init__(self, path: Any, share: Callable[[Callable[[], bytes | None]], bytes | None] = lambda act: act()):
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise JaxblockError(f"folder is {path!r}. Give a path.")
        self.path = Path(path)
        self._share = share
        self._parts: dict[int, tuple[int, list[dict[str, Any]]]] = {}  # by cell: runs on disk, and their files

    def read(self) -> tuple[dict[str, Any], list[Tally]] | None:
        """The definition and the tallies, or None if no study has been written here."""
        data = self._share(self._manifest)
        if data is None:
            return None
        try:
            manifest = json.loads(data)
        except ValueError:
            raise self._damaged(f"{MANIFEST} is not JSON") from None
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise JaxblockError(f"{self.path / MANIFEST} is not a jaxblock study. Choose another folder.")
        if manifest.get("version") not in VERSIONS:
            raise JaxblockError(
                f"The study in {self.path} has format version {manifest.get('version')!r}, and this jaxblock reads "
                f"versions {listing(VERSIONS)}. Upgrade jaxblock, or choose another folder."
            )
        if manifest.pop("sha256", None) != digest(canonical(manifest)):
            raise self._damaged(f"{MANIFEST} does not match its checksum")
        try:
            return manifest["definition"], [self._tally(*each) for each in enumerate(manifest["tallies"])]
        except (KeyError, TypeError) as error:
            raise self._damaged(f"{MANIFEST} lacks a field ({error})") from None

    def read_same(self, definition: dict[str, Any]) -> tuple[dict[str, Any], list[Tally]] | None:
        """As `read`, where another study is an error."""
        found = self.read()
        if found is None:
            return None
        stored = found[0]
        definition = {"fraction": None} | definition  # which is written only if it was given
        compared = [key for key in definition if key != INNER_DIGESTS or key in stored]
        differing = [key for key in compared if canonical(stored.get(key)) != canonical(definition[key])]
        if differing:
            hint = " A layout without a seed is randomised anew on each run." * ("layouts" in differing)
            raise JaxblockError(
                f"{self.path} holds a different study: it differs in {listing(differing, 20)}.{hint} Repeat the "
                "original call to resume it, or choose another folder."
            )
        return found

    def resume(self, definition: dict[str, Any]) -> list[Tally] | None:
        """The tallies so far. What the digests cannot show of the user's functions is refused, or said."""
        found = self.read_same(definition)
        if found is None:
            return None
        stored, tallies = found
        inner = definition.get(INNER_DIGESTS, {})
        if unknowable := [name for name, digests in inner.items() if UNKNOWABLE in digests]:
            raise JaxblockError(
                f"Nothing shows whether {listing(unknowable)} is the one of the study in {self.path}, since "
                f"{UNKNOWABLE}. Open that study with jb.Study.load, or choose another folder."
            )
        if inner and INNER_DIGESTS not in stored:
            warn(
                f"The study in {self.path} is of a release that did not record the arrays inside {listing(inner)}. "
                "It is resumed. If those have changed since, run it again in another folder."
            )
        return tallies

    def write(self, definition: dict[str, Any], tallies: Sequence[Tally]) -> None:
        """The manifest goes last, so that it only ever lists files that are whole."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            entries = [
                {"done": tally.done, "columns": tally.columns, "kept": self._write_kept(cell, tally)}
                | dict(zip(MOMENTS, tally.moments.tolist(), strict=True))
                for cell, tally in enumerate(tallies)
            ]
            manifest = {
                "format": FORMAT,
                "version": VERSIONS["models" in definition],
                "definition": definition,
                "tallies": entries,
            }
            self._replace(MANIFEST, json.dumps(manifest | {"sha256": digest(canonical(manifest))}).encode())
        except OSError as error:
            raise JaxblockError(
                f"The study cannot be written to {self.path}: {error}. Any earlier checkpoint there is intact."
            ) from error

    def _write_kept(self, cell: int, tally: Tally) -> list[dict[str, Any]]:
        runs, parts = self._parts.get(cell, (0, []))
        if len(tally.kept) > runs:
            array = np.concatenate(tally.kept[runs:])
            buffer = io.BytesIO()
            np.save(buffer, array, allow_pickle=False)
            part = {"first": tally.done - len(array), "stop": tally.done, "sha256": digest(buffer.getvalue())}
            self._replace(_part_name(cell, part), buffer.getvalue())
            self._parts[cell] = len(tally.kept), (parts := [*parts, part])
        return parts

    def _replace(self, name: str, data: bytes) -> None:
        temporary = self.path / f".{name}.{uuid.uuid4().hex}.tmp"
        try:
            with temporary.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            files.replace(temporary, self.path / name)
        finally:
            temporary.unlink(missing_ok=True)
        if os.name == "posix":  # so that a power cut cannot keep a later renaming and lose this one
            directory = os.open(self.path, os.O_RDONLY)
            try:
                os.fsync(directory)
            finally:
                os.close(directory)

    def _bytes(self, name: str) -> bytes | None:
        try:
            return (self.path / name).read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise JaxblockError(f"{self.path} cannot be read as a folder: {error}. Choose another.") from error

    def _manifest(self) -> bytes | None:
        data = self._bytes(MANIFEST)
        if data is None and any(self.path.glob("kept-*.npy")):
            raise self._damaged(f"{MANIFEST} is missing")
        return data

    def _tally(self, cell: int, entry: dict[str, Any]) -> Tally:
        self._parts[cell] = len(entry["kept"]), entry["kept"]
        kept = tuple(self._kept(_part_name(cell, part), part["sha256"]) for part in entry["kept"])
        if not entry["done"]:
            return Tally()
        return Tally(
            entry["done"], tuple(map(tuple, entry["columns"])), np.array([entry[each] for each in MOMENTS]), kept
        )

    def _kept(self, name: str, checksum: str) -> np.ndarray:
        data = self._share(lambda: self._bytes(name))
        if data is None or digest(data) != checksum:
            raise self._damaged(f"{name} is missing" if data is None else f"{name} does not match its checksum")
        return np.load(io.BytesIO(data), allow_pickle=False)

    def _damaged(self, reason: str) -> JaxblockError:
        return JaxblockError(
            f"The study in {self.path} is damaged: {reason}. Restore it from a copy, or run it again in a new folder."
        )
