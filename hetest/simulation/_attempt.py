"""Call a method on simulated data, noting a refusal or a warning instead of showing it."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from .._core import SharedSetting
from ..exceptions import CalibrationWarning

_this_thread = threading.local()


@contextlib.contextmanager
def _sort_warnings_by_thread() -> Iterator[None]:
    """catch_warnings acts on the whole process, so threads must share one use of it."""
    show = warnings.showwarning

    def note(message: Any, category: type[Warning], *where: Any) -> None:
        caught = getattr(_this_thread, "caught", None)
        if caught is not None:
            caught.append(category)
        else:
            show(message, category, *where)

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = note  # type: ignore[assignment]
        yield


_catching = SharedSetting(_sort_warnings_by_thread)


def apart_from_other_threads() -> contextlib.AbstractContextManager:
    """Keep the catching in place for all of a worker thread's task.

    pandas uses catch_warnings too. Entered before the catching and left during it, that would undo
    the catching for every thread.
    """
    is_alone = threading.current_thread() is threading.main_thread()
    return contextlib.nullcontext() if is_alone else _catching()


def attempt(func: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
    """Return the result, or None if refused, and the columns "warned" and "error"."""
    result, message = None, None
    outer = getattr(_this_thread, "caught", None)
    caught = list[type[Warning]]()
    _this_thread.caught = caught
    try:
        with _catching():
            result = func(*args, **kwargs)
    except ValueError as error:
        message = str(error)
    finally:
        _this_thread.caught = outer
    warned = any(issubclass(category, CalibrationWarning) for category in caught)
    return result, {"warned": warned, "error": message}
