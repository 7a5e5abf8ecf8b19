"""Linux limits the memory mappings of a process, and every kernel of a compiled program takes a few.

A session that fits a few hundred kinds of model would reach the limit, and XLA would then fail to load any program.
"""

from pathlib import Path

LIMIT, IN_USE = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
SAFE_SHARE = 0.7  # leaves room for several of the largest programs


def are_scarce(share: float = SAFE_SHARE) -> bool:
    try:
        with IN_USE.open("rb") as mappings:  # in parts, since the whole list can take megabytes
            count = sum(part.count(b"\n") for part in iter(lambda: mappings.read(2**16), b""))
        return count > share * int(LIMIT.read_text())
    except (OSError, ValueError):  # other systems have no such files, and no such limit
        return False
