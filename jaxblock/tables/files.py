"""Two operations on files that Windows and network drives do in their own way."""

import filecmp
import os
import time
from pathlib import Path

PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds


def replace(draft: Path, target: Path) -> None:
    """Windows refuses while another program has either file open, as a virus scanner does for a moment."""
    for pause in PAUSES:
        try:
            return os.replace(draft, target)
        except PermissionError:
            time.sleep(pause)
    return os.replace(draft, target)


def is_same_file(first: Path, second: Path) -> bool:
    """By device and inode, which sees through links and spellings."""
    one, other = first.stat(), second.stat()
    if one.st_ino and other.st_ino:
        return os.path.samestat(one, other)
    # Some network drives number every file 0. One file may have two paths there, and so its content decides.
    return filecmp.cmp(first, second, shallow=False)
