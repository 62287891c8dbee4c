"""Warnings and errors."""


class ConvergenceWarning(UserWarning):
    """A run ended without reaching a fixed point that can be trusted."""


class TooLargeError(ValueError):
    """The work asked for would not fit the memory limit."""


def too_large(what: str, need: float, limit: float) -> TooLargeError:
    """The error for `what`, which needs `need` bytes out of `limit`."""
    return TooLargeError(
        f"{what} would need about {need / 1e9:.3g} GB of memory, over the "
        f"limit of {limit / 1e9:.3g} GB. Choose smaller regions (such as "
        "'r1' or 'bp'), or raise max_memory (in bytes)."
    )
