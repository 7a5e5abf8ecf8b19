"""The exception and the warning that users see."""

import difflib
from collections.abc import Iterable


class JaxblockError(ValueError):
    """A table, design or request that cannot be analysed. The message gives the cause and the remedy."""


class JaxblockWarning(UserWarning):
    """The analysis ran as asked, but it may not be the one that was meant."""


def unknown_name(kind: str, name: object, known: Iterable[object]) -> JaxblockError:
    """The error for a name that is not among `known`, with the nearest one."""
    names = [str(each) for each in known]
    folded = {each.casefold(): each for each in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return JaxblockError(f"There is no {kind} {name!r}.{hint} Choose from: {listing(names, most=20) or 'nothing'}.")


def listing(items: Iterable[object], most: int = 8) -> str:
    """Items for a message, cut short when there are many."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
