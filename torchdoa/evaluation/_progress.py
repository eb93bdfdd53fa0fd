"""The progress of a study: a bar on a terminal, and lines in the log anywhere else."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from tqdm.auto import tqdm

Advance = Callable[[str], None]

_log = logging.getLogger("torchdoa.progress")


@contextmanager
def progress(total: int) -> Iterator[Advance]:
    """Yield a function to call with the name of each of ``total`` finished runs."""
    numbers = count(1)
    with tqdm(total=total, unit="run", disable=None) as bar:

        def advance(name: str) -> None:
            if bar.disable:
                _log.info("run %d of %d: %s", next(numbers), total, name)
            bar.set_postfix_str(name, refresh=False)
            bar.update()

        yield advance
