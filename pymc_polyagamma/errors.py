"""The package's own exceptions."""


class NotConjugateError(ValueError):
    """The model, or a variable that was asked for, cannot be sampled exactly by this package.

    The message names the variable, the obstacle and the way out.
    """


class TooLargeError(NotConjugateError, MemoryError):
    """The work would not fit in this machine's memory."""
