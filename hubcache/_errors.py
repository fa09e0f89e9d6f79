"""Failures that reach the user as one message, with no traceback."""

import os


class HubcacheError(Exception):
    """A failure whose message is written for the user. Commands exit with status 1."""


class InputError(HubcacheError):
    """A file, flag or argument is wrong. Commands exit with status 2."""


class InfeasibleError(InputError):
    """No placement meets the constraints."""


def cannot_listen(address: object, error: OSError) -> str:
    """The message for a failed bind, without the copy of the address that libraries add to it."""
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
    return f"cannot listen on {address}: {cause or error}"
