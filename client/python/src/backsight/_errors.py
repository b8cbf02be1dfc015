"""The driver's exceptions, and the mapping from gRPC status codes to them."""

import re

import pyarrow as pa
from pyarrow import flight


class BacksightError(Exception):
    """The base of the driver's errors."""

    # Makes a traceback show the public name, which is the one to catch.
    __module__ = "backsight"

    def __init_subclass__(cls) -> None:
        if cls.__module__ == __name__:
            cls.__module__ = "backsight"


class InvalidInputError(BacksightError, ValueError):
    """The call, the query or the data is wrong. The message says where, and nothing was committed."""


class NotFoundError(BacksightError, LookupError):
    """There is no such snapshot, job, input or output."""


class AlreadyExistsError(BacksightError):
    """Something is in the way, such as the files in a folder that should be empty."""


class ConflictError(BacksightError):
    """Other commits kept changing what a write read. It committed nothing, and may be made again."""


class AccessDeniedError(BacksightError):
    """The node wants other credentials, or these do not allow the call."""


class UnavailableError(BacksightError):
    """No node could be reached, or a node could not reach its store."""


class ExhaustedError(BacksightError):
    """The call passed a limit of the node's, such as its memory or its queue."""


class TimedOutError(BacksightError):
    """A query ran for longer than the node allows, or a job for longer than the caller would wait."""


class CancelledError(BacksightError):
    """Someone cancelled the job or the query."""


class UnsupportedError(BacksightError):
    """The node does not offer this, perhaps because it is older than the driver."""


class ServerError(BacksightError):
    """A fault that is not the caller's, such as a damaged store."""


class JobWarning(UserWarning):
    """A job finished, but found something in its inputs that you should know."""

    __module__ = "backsight"


_BY_CODE: dict[str, type[BacksightError]] = {
    "InvalidArgument": InvalidInputError,
    "FailedPrecondition": InvalidInputError,
    "OutOfRange": InvalidInputError,
    "NotFound": NotFoundError,
    "AlreadyExists": AlreadyExistsError,
    "Aborted": ConflictError,
    "Unauthenticated": AccessDeniedError,
    "PermissionDenied": AccessDeniedError,
    "Unavailable": UnavailableError,
    "ResourceExhausted": ExhaustedError,
    "DeadlineExceeded": TimedOutError,
    "Cancelled": CancelledError,
    "Unimplemented": UnsupportedError,
}

_BY_CLASS: dict[type[Exception], type[BacksightError]] = {
    pa.ArrowInvalid: InvalidInputError,
    pa.ArrowKeyError: NotFoundError,
    flight.FlightUnauthenticatedError: AccessDeniedError,
    flight.FlightUnauthorizedError: AccessDeniedError,
    flight.FlightUnavailableError: UnavailableError,
    flight.FlightTimedOutError: TimedOutError,
    flight.FlightCancelledError: CancelledError,
    pa.ArrowNotImplementedError: UnsupportedError,
}

# pyarrow has no exception class for these codes, so they can be recognised only by the text of its message.
_BY_WORDS: dict[str | None, type[BacksightError]] = {
    "aborted": ConflictError,
    "already exists": AlreadyExistsError,
    "resource exhausted": ExhaustedError,
}

_WRAPPED = re.compile(
    r"(?:(?:Unknown: )?(?:Flight|gRPC) "
    r"(?:returned (?P<words>[a-z -]+) error,|cancelled call,|RPC failed) with message: )?"
    r"(?:failed to connect to all addresses; last error: [A-Z_]+: (?:ipv[46]:\S+ )?)?"
    r"(?P<message>.*?)"
    r"(?:\. (?:gRPC client debug context|Client context): .*)?",
    re.DOTALL,
)


def from_code(code: str, message: str) -> BacksightError:
    """The error for a gRPC code, given by name."""
    return _BY_CODE.get(code, ServerError)(message)


def from_flight(error: Exception) -> BacksightError:
    """Converts a pyarrow exception, and strips the text that Flight and gRPC wrapped around the node's message."""
    parts = _WRAPPED.fullmatch(str(error))
    assert parts, "every text matches"
    return (_BY_WORDS.get(parts["words"]) or _BY_CLASS.get(type(error), ServerError))(parts["message"])
