"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(wanted: bool | None, points: int) -> Iterator[Callable[[int, str], None] | None]:
    """Yields a function of the points done and the present activity, or None for no bar."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not wanted:
        yield None
        return
    from tqdm import tqdm

    with tqdm(total=points, unit="point", file=sys.stderr, dynamic_ncols=True, smoothing=0) as bar:

        def show(points_done: int, activity: str) -> None:
            bar.n = points_done
            bar.set_postfix_str(activity if points_done < points or "check" in activity else "")

        yield show
