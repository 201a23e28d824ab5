"""Reading from the Hub: the user's token, retries, and errors that name their cause."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from .errors import UserError

RETRY_SECONDS = (1.0, 2.0, 4.0)
PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
Result = TypeVar("Result")
_token: ContextVar[str | None] = ContextVar("token", default=None)


@contextmanager
def reading_as(token: str | None) -> Iterator[None]:
    mark = _token.set(token)
    try:
        yield
    finally:
        _token.reset(mark)


def token() -> str | None:
    """None leaves the choice to the Hub's client, which reads HF_TOKEN and the login."""
    return _token.get()


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def http_status(error: BaseException) -> int | None:
    statuses = (getattr(getattr(cause, "response", None), "status_code", None) for cause in _causes(error))
    return next((status for status in statuses if status), None)


def _is_gated(error: BaseException) -> bool:
    return type(error).__name__ == "GatedRepoError" or "is a gated dataset" in str(error)


def _is_offline(error: BaseException) -> bool:
    from huggingface_hub import constants

    return constants.HF_HUB_OFFLINE or any(type(cause).__name__ == "OfflineModeIsEnabled" for cause in _causes(error))


def network_fault(error: BaseException) -> str | None:
    """In words, if this error means that the Hub gave no answer to the question."""
    status = http_status(error)
    if status is not None:
        return f"HTTP {status}" if status in PASSING_STATUSES else None
    for cause in _causes(error):
        kinds = {kind.__name__ for kind in type(cause).__mro__}
        if kinds & {"TransportError", "ConnectionError", "TimeoutError"}:
            return "HF_HUB_OFFLINE is set" if _is_offline(error) else f"no connection: {type(cause).__name__}"
    return "HF_HUB_OFFLINE is set" if type(error).__name__ == "LocalEntryNotFoundError" else None


def from_hub(fetch: Callable[[], Result], what: str) -> Result:
    """What `fetch` gives. Passing faults are retried; they and a lack of access end as a UserError about `what`."""
    for pause in (*RETRY_SECONDS, None):
        try:
            return fetch()
        except UserError:
            raise
        except Exception as error:
            if http_status(error) == 403 or any(map(_is_gated, _causes(error))):
                raise UserError(
                    f"{what} needs access that you do not have. Ask for it on its Hub page, then run `hf auth login` "
                    "or give --hub_token."
                ) from None
            fault = network_fault(error)
            if fault is None:
                raise
            if pause is None or _is_offline(error):
                raise UserError(
                    f"{what} could not be read, because the Hub cannot be reached ({fault}). If it is meant to be "
                    "local, check the path; else check the connection, and run the same command again."
                ) from None
            time.sleep(pause)
    raise AssertionError("unreachable")
