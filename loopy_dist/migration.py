"""What earlier releases stored about a run, in the form that this one uses.

Stores are translated as they are read, and never rewritten. No other module knows of releases.
"""

import logging
from typing import Any


def other_arguments(stored: dict[str, Any]) -> dict[str, Any]:
    """The arguments that an unfinished run's call has beside its request.

    Release 0.2.0 had only the realizations of percolation's check, under another name.
    """
    if "realizations" in stored:
        return {"check_realizations": stored["realizations"]}
    return stored


# Percolation and thresholds store this as "revision" in their settings. Releases 0.1.0 and 0.2.0,
# whose default method was message passing, stored none.
PERCOLATION_REVISION = 1


def default_realizations(description: dict[str, Any]) -> int | None:
    """The realizations of a stored simulation whose call named none. They were once 1,000."""
    return 1000 if description and "revision" not in description["settings"] else None


def warn_of_wrong_sizes(description: dict[str, Any]) -> None:
    """Warn if a stored percolation passed messages in small components that are now simulated.

    Release 0.1.0, which stored no fingerprint, did so in all of them. Release 0.2.0 did so in those
    that absent nodes cut off.
    """
    settings = description["settings"]
    is_disconnected = "fingerprint" not in settings and description["graph"]["components"] > 1
    is_affected = settings["method"] == "neighborhoods" and (
        is_disconnected or "present" in settings
    )
    if is_affected and "revision" not in settings:
        logging.getLogger(__name__).warning(
            "The store was begun by an earlier version, which gave wrong cluster sizes to small "
            "components with long loops. If the graph has any, counting those that absent nodes "
            "cut off, use a new store."
        )
