"""What earlier releases stored about a run, in the form that this one uses.

Stores are translated as they are read, and never rewritten. No other module knows of releases.
"""

from typing import Any


def other_arguments(stored: dict[str, Any]) -> dict[str, Any]:
    """The arguments that an unfinished run's call has beside its request.

    Release 0.2.0 had only the realizations of percolation's check, under another name.
    """
    if "realizations" in stored:
        return {"check_realizations": stored["realizations"]}
    return stored
