"""Which table goes to which file, settled and checked before any work is done."""

import contextlib
import os
import stat
import sys
from argparse import Namespace
from pathlib import Path

from jaxblock.cli.arguments import REQUESTS, UsageError, given
from jaxblock.cli.wording import flag
from jaxblock.errors import JaxblockError, listing
from jaxblock.tables.files import is_same_file

Destinations = dict[Path, list[str] | None]  # None stands for every table


PAGES, PICTURES = (".html", ".htm"), (".png", ".svg", ".pdf")
FURTHER_OUTPUTS = ("save", "manhattan", "quantiles")  # the flags beside --output that name a file to write
_OTHER_ENDINGS = {"fit": PAGES, "power": (*PAGES, *PICTURES)}  # than those of tables, by command


def endings_of(command: str) -> str:
    *others, last = (
        ".xlsx",
        ".csv",
        ".tsv",
        ".json",
        *(each for each in _OTHER_ENDINGS.get(command, ()) if each != ".htm"),
    )
    return f"{', '.join(others)} or {last}"


def main_tables(arguments: Namespace) -> list[str]:
    """What was asked for, where not every table can be given."""
    if arguments.table:
        return list(dict.fromkeys(arguments.table))
    if arguments.command == "fit":
        return list(given(arguments, *REQUESTS)) or ["components"]
    return ["means" if arguments.command == "recover" else arguments.command]


def is_page(arguments: Namespace) -> bool:
    return str(arguments.output).lower().endswith(PAGES)


def destinations(arguments: Namespace) -> Destinations:
    tables = main_tables(arguments)
    inputs = _inputs(arguments)
    if arguments.csv and len(tables) > 1:
        raise UsageError(f"--csv prints one table, and there are {listing(tables)}. Choose with --table.")
    if arguments.command == "fit" and not is_page(arguments):
        for option in given(arguments, "field", "details"):
            raise UsageError(f"--{option} has no effect without --output NAME.html.")
        for option in () if arguments.select else given(arguments, "checks", "lower_is_better"):
            raise UsageError(f"{flag(option)} has no effect without --output NAME.html, or --select.")
    if given(arguments, "sheet_per_trial") and not (
        arguments.split and str(arguments.output).lower().endswith(".xlsx")
    ):
        raise UsageError("--sheet-per-trial needs --split, and --output NAME.xlsx.")
    _refuse_printing_into(inputs)
    files = {} if arguments.output is None else _files(Path(os.path.expanduser(arguments.output)), tables, arguments)
    for option, name in given(arguments, "manhattan", "quantiles").items():
        if not name.lower().endswith(PICTURES):
            raise UsageError(f"Cannot tell the format of {name!r}. End {flag(option)} with {listing(PICTURES)}.")
    written = [*files, *(Path(os.path.expanduser(each)) for each in given(arguments, *FURTHER_OUTPUTS).values())]
    if len({os.path.realpath(each) for each in written}) < len(written):
        raise JaxblockError(f"Some of {listing(written)} are links to one file. Choose another name for --output.")
    for each in written:
        try:
            _check(each, inputs, arguments.overwrite)
        except OSError as error:
            raise JaxblockError(f"Cannot write {each}: {error.strerror}. Choose another --output.") from None
    return files


def _files(path: Path, tables: list[str], arguments: Namespace) -> Destinations:
    files: Destinations
    if path.suffix.lower() in (".csv", ".tsv"):
        files = {path.with_stem(f"{path.stem}_{name}"): [name] for name in tables}
        if len(tables) == 1:
            files = {path: list(tables)}
    elif path.suffix.lower() in _OTHER_ENDINGS.get(arguments.command, ()):
        files = {path: None}
    elif path.suffix.lower() in (".xlsx", ".json"):
        # A second sheet would make a field book ambiguous when it is read again.
        files = {path: tables if arguments.table or arguments.command == "layout" else None}
    else:
        raise UsageError(
            f"Cannot tell the format of {arguments.output!r}. End it with {endings_of(arguments.command)}."
        )
    return files


def _inputs(arguments: Namespace) -> dict[str, os.stat_result]:
    named = given(arguments, "file", "kinship", "pedigree", "inverse", "labels_of", "genomic", "treatments_from")
    paths = [
        named.get("file"),
        named.get("genomic"),
        *given(arguments, "predict", "markers", "positions").values(),
        named.get("treatments_from", [None])[0],
        *(path for option in ("kinship", "pedigree", "inverse", "labels_of") for _, path in named.get(option, ())),
    ]
    found = {}
    for path in filter(None, paths):
        with contextlib.suppress(OSError):  # the reader will say what is wrong
            found[path] = os.stat(os.path.expanduser(path))
    return found


def _refuse_printing_into(inputs: dict[str, os.stat_result]) -> None:
    try:
        printed = os.fstat(sys.stdout.fileno())
    except (OSError, ValueError, AttributeError):
        return
    for name, each in inputs.items():
        if stat.S_ISREG(each.st_mode) and each.st_ino and os.path.samestat(printed, each):
            raise JaxblockError(f"Standard output is redirected to the input {name}. Send it to another file.")


def _check(path: Path, inputs: dict[str, os.stat_result], overwrite: bool) -> None:
    target = Path(os.path.realpath(path))  # what the writer will replace
    if target.exists():
        for name in inputs:
            if is_same_file(target, Path(os.path.expanduser(name))):
                raise JaxblockError(f"{path} is the input {name}, which is never overwritten. Choose another --output.")
        if not target.is_file():
            raise JaxblockError(f"Cannot write {path}: it is a folder or a device. Choose another --output.")
        if not overwrite:
            raise JaxblockError(f"{path} exists. Choose another --output, or give --overwrite.")
    if not target.parent.is_dir():
        raise JaxblockError(f"Cannot write {path}: there is no folder {target.parent}. Make it first.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise JaxblockError(f"Cannot write {path}: it or its folder is read-only. Choose another --output.")
