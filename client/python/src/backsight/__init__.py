"""The Python driver of Backsight.

`connect` gives SQL, plans, loads and jobs. `backsight.oppset` and `backsight.netting` wrap the two kinds of job.

Of the classes that a call returns, only the attributes and methods are public: their constructors may change.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from backsight._connection import Connection, Imported, Loaded, connect
from backsight._errors import (
    AccessDeniedError,
    AlreadyExistsError,
    BacksightError,
    CancelledError,
    ConflictError,
    ExhaustedError,
    InvalidInputError,
    JobWarning,
    NotFoundError,
    ServerError,
    TimedOutError,
    UnavailableError,
    UnsupportedError,
)
from backsight._inputs import Input, Inputs, Reading
from backsight._jobs import Job, Jobs, Progress
from backsight._result import Result
from backsight._rows import Frame
from backsight._snapshot import Snapshot
from backsight._status import Failure, Output, Status

__version__ = "0.2.0"

__all__ = [
    "AccessDeniedError",
    "AlreadyExistsError",
    "BacksightError",
    "CancelledError",
    "ConflictError",
    "Connection",
    "ExhaustedError",
    "Failure",
    "Frame",
    "Imported",
    "Input",
    "Inputs",
    "InvalidInputError",
    "Job",
    "JobWarning",
    "Jobs",
    "Loaded",
    "NotFoundError",
    "Output",
    "Progress",
    "Reading",
    "Result",
    "ServerError",
    "Snapshot",
    "Status",
    "TimedOutError",
    "UnavailableError",
    "UnsupportedError",
    "connect",
    "get_include",
]


def get_include() -> str:
    """The folder that holds `backsight_oppset.h`, for a C compiler's `-I`."""
    return str(Path(__file__).with_name("include"))


# These need the `oppset` extra, so they are imported at first use, and `import *` leaves them out.
if TYPE_CHECKING:
    from backsight.oppset import build_batch_local_indices as build_batch_local_indices
    from backsight.oppset import build_global_oppset_index as build_global_oppset_index
    from backsight.oppset import load_index_bundle as load_index_bundle
else:

    def __getattr__(name: str) -> object:
        if name in ("build_batch_local_indices", "build_global_oppset_index", "load_index_bundle"):
            return getattr(import_module("backsight.oppset"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
