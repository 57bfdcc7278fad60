"""Run independent fits in step, so that one call can serve them all.

Each fit is a coroutine that keeps its own logic. Where it reaches work that others may
share, it waits. The largest group of waiting fits is then served, and goes on.
"""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from greenlet import getcurrent, greenlet

Result = TypeVar("Result")
Request = TypeVar("Request")

# More fits than the first gain nothing. Together they may hold the second's entries.
_MOST_FITS, _MOST_ENTRIES = 16, 2**22
_IN_BATCH = ContextVar("in_batch", default=False)

is_in_batch = _IN_BATCH.get


def share(
    serve: Callable[[list[Request]], list[Result]], key: Hashable, request: Request
) -> Result:
    """Wait until ``serve`` has answered this request, with all others of its key."""
    scheduler: Any = getcurrent().parent
    return scheduler.switch((serve, key), request)


def run_together(
    tasks: Iterable[Callable[[], Result]], size: float
) -> Iterator[Result]:
    """Yield the results of tasks that each hold about ``size`` entries, in order.

    A task that ends makes room for the next. Tasks must not share a random generator.
    """
    tasks, most = iter(tasks), min(_MOST_FITS, int(_MOST_ENTRIES // size))
    first = [*itertools.islice(tasks, 2 if most > 1 and not is_in_batch() else 0)]
    if len(first) < 2:
        yield from (task() for task in itertools.chain(first, tasks))
        return
    pending, n_yielded = enumerate(itertools.chain(first, tasks)), 0
    running: dict[greenlet, int] = {}
    waiting: dict[Any, dict[greenlet, Any]] = {}
    finished: dict[int, Result] = {}

    def resume(fit: greenlet, *answer: Any) -> None:
        outcome = fit.switch(*answer)
        if fit.dead:
            finished[running.pop(fit)] = outcome
        else:
            waiting.setdefault(outcome[0], {})[fit] = outcome[1]

    try:
        while True:
            has_room = len(running) < most and len(finished) < 2 * most
            if has_room and (numbered := next(pending, None)):
                running[fit := greenlet(numbered[1])] = numbered[0]
                fit.gr_context = context = copy_context()
                context.run(_IN_BATCH.set, True)
                resume(fit)
            elif waiting:
                # Of equal groups, the latest still has its arrays in the cache.
                kind = max(reversed(waiting), key=lambda kind: len(waiting[kind]))
                group = waiting.pop(kind)
                for fit, answer in zip(group, kind[0]([*group.values()]), strict=True):
                    resume(fit, answer)
            else:
                return
            while n_yielded in finished:
                yield finished.pop(n_yielded)
                n_yielded += 1
    finally:
        for fit in running:  # after an error or an interrupt, each unwinds its stack
            fit.throw()
