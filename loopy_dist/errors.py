"""The errors and warnings that users can catch."""


class InputError(ValueError):
    """The input, an option or a store cannot be used. The message names the cause and the cure."""


class RunError(RuntimeError):
    """A run that had started failed or was cancelled."""


class ConvergenceWarning(UserWarning):
    """Some grid points did not converge. They are returned, with ``converged`` false."""


class AccuracyWarning(UserWarning):
    """A result is further from the truth than was aimed at. Its ``error`` says how far."""


class DamagedStoreError(InputError):
    """Something that a store should hold is missing, stale or fails its checksum."""
