"""Failures that reach the user as one message, with no traceback."""


class HubcacheError(Exception):
    """A failure whose message is written for the user. Commands exit with status 1."""


class InputError(HubcacheError):
    """A file, flag or argument is wrong. Commands exit with status 2."""


class InfeasibleError(InputError):
    """No placement meets the constraints."""
