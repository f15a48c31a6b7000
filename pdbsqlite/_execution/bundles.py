"""Draws bundles of worlds on threads. Each is named by its place, so the number of threads changes nothing."""

import threading
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import count

from pdbsqlite._evaluation.bundles import Bundle
from pdbsqlite._graph.ragged import Array


def drawn(
    make: Callable[[], Bundle], look: Callable[[Bundle, int], Array], threads: int
) -> Generator[Array, None, None]:
    """What `look` makes of bundle 0, 1 and so on, until it is closed."""
    if threads == 1:
        bundle = make()
        yield from (look(bundle, place) for place in count())
    local, places = threading.local(), count()

    def work(place: int) -> Array:
        if not hasattr(local, "bundle"):
            local.bundle = make()
        return look(local.bundle, place)

    with ThreadPoolExecutor(threads, "pdbsqlite") as pool:
        pending: deque[Future[Array]] = deque()
        while True:
            pending.extend(pool.submit(work, next(places)) for _ in range(threads - len(pending)))
            yield pending.popleft().result()
