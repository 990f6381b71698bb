"""What a user is told about a source."""

import logging
from collections.abc import Iterable

_log = logging.getLogger("level2")


def say(notes: Iterable[str]) -> None:
    """To standard error, unless the program has set up logging of its own."""
    for note in notes:
        _log.warning(note)
