"""Errors whose message is meant for the user, and the argument checks that raise them."""

import math
from numbers import Integral, Real


class CofilterError(Exception):
    """A failure whose message names the cause and the cure."""


class InputError(CofilterError, ValueError):
    """A file, setting or argument that cannot be used."""


class PassingError(InputError):
    """The same input may work later: the fault is not in its content."""


class BrokenOffError(CofilterError):
    """A download stopped part of the way, and will resume."""


class PredictorError(CofilterError):
    """A user's own predictor failed. The message ends with its traceback."""


def whole_number(name: str, value: object, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    wanted = "zero or a positive number" if or_zero else "a positive number"
    raise InputError(f"{name} must be {wanted}, not {value!r}.")
