"""A progress bar that costs nothing when it is off."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    verbose: bool | int, total: int | None, unit: str
) -> Iterator[Callable[[int, str], None]]:
    """Yield a function that advances the bar and sets the text beside it."""
    if not verbose:
        yield lambda steps, text: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit) as bar:

        def advance(steps: int, text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update(steps)

        yield advance
        bar.total = bar.n
