"""The one runner of chunks, for batches and for studies."""

import collections
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


def run_in_chunks(
    work: Callable[[int, Any], T], rows: Any, size: int, workers: int, is_compiled: bool = False
) -> Iterator[T]:
    """`work(number, chunk)` for each chunk of `size` of the `rows`, which are a range or an array.

    Results come in order, and few chunks are in flight. The first runs alone, unless its program `is_compiled`.
    """

    def run(number: int) -> T:
        return work(number, rows[number * size : (number + 1) * size])

    count = math.ceil(len(rows) / size)
    first = 0 if is_compiled else 1
    alone = count if workers == 1 or count <= first + 1 else first
    yield from map(run, range(alone))
    if alone < count:
        with ThreadPoolExecutor(workers) as pool:
            pending: collections.deque[Future[T]] = collections.deque()
            for number in range(alone, count):
                pending.append(pool.submit(run, number))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)
