"""Progress on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def progress(label: str, quiet: bool | None = False) -> Iterator[Callable[[int, int], None]]:
    """Yields `report(done, total)`. The label stands alone until the first. With `quiet=None`, a log gets nothing."""
    with tqdm(desc=label, disable=quiet, leave=False, mininterval=1.0, miniters=1, bar_format="{desc}...") as bar:

        def report(done: int, total: int) -> None:
            bar.total, bar.bar_format = total, None
            bar.update(done - bar.n)

        yield report
