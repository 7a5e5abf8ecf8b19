"""Work on chunks of rows, in threads."""

import collections
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


def run_in_chunks(work: Callable[[int, Any], T], rows: Any, size: int, workers: int) -> Iterator[T]:
    """`work(number, chunk)` for each chunk of `size` of the `rows`, which are a range or an array.

    Results come in order, and few chunks are in flight.
    """

    def run(number: int) -> T:
        return work(number, rows[number * size : (number + 1) * size])

    count = math.ceil(len(rows) / size)
    if workers == 1 or count <= 1:
        yield from map(run, range(count))
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: collections.deque[Future[T]] = collections.deque()
        for number in range(count):
            pending.append(pool.submit(run, number))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
