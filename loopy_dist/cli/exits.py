"""How a command ends: its exit status, and one line in place of a traceback."""

import _thread
import atexit
import gc
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NoReturn

import click

from loopy_dist.errors import InputError, RunError

FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3

_HANG_UP = () if sys.platform == "win32" else (signal.SIGHUP,)
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, *_HANG_UP)
_GRACE_SECONDS = 20  # a compiled kernel cannot be interrupted, and may run for hours
_NOTICE_SECONDS = 2
_STOPPING = "Waiting for running tasks to end. Press Ctrl-C again to stop at once."
_INTERRUPTED = "Interrupted."
_HOW_TO_RESUME = " With --store, `loopy-dist resume` or the same command carries on from here."


class Program(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        atexit.register(gc.freeze)  # or Python spends up to a second on numba's objects as it ends
        with _stoppable(partial(self._interrupted, ctx)), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except InputError as error:
                _end(BAD_INPUT, f"Error: {error}")
            except BrokenPipeError:
                # Python would flush the closed pipe again at exit, and complain.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                sys.exit(FAILED)
            except (RunError, OSError) as error:
                _end(FAILED, f"Error: {error}")
            except MemoryError as error:
                _end(FAILED, f"Error: out of memory. {error}")
            except KeyboardInterrupt:
                _end(FAILED, self._interrupted(ctx))

    def _interrupted(self, ctx: click.Context) -> str:
        flags = getattr(self.commands.get(ctx.invoked_subcommand or ""), "params", [])
        return _INTERRUPTED + _HOW_TO_RESUME * any("--store" in flag.opts for flag in flags)


@contextmanager
def _stoppable(last_words: Callable[[], str]) -> Iterator[None]:
    """SIGTERM, from a batch system, and SIGHUP, from a closed terminal, act as Ctrl-C.

    A second signal kills at once, except SIGHUP: the shell and the kernel each send one.
    """
    deadline = threading.Timer(_GRACE_SECONDS, lambda: _abandon(last_words()))
    notice = threading.Timer(_NOTICE_SECONDS, _say, [_STOPPING])
    deadline.daemon = notice.daemon = True

    def stop(*_: Any) -> None:
        for number in before:
            signal.signal(number, signal.SIG_IGN if number in _HANG_UP else signal.SIG_DFL)
        before.clear()
        deadline.start()
        notice.start()
        raise KeyboardInterrupt

    def stop_again(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        raise KeyboardInterrupt

    def on_swallowed(swallowed: Any) -> None:
        """Python drops what is raised in a finalizer, and the compiler runs many."""
        if swallowed.exc_type is not KeyboardInterrupt:
            report_swallowed(swallowed)
            return
        signal.signal(signal.SIGINT, stop_again)
        threading.Timer(0.01, _thread.interrupt_main).start()

    report_swallowed, sys.unraisablehook = sys.unraisablehook, on_swallowed
    before = {
        number: signal.signal(number, stop)
        for number in _STOP_SIGNALS
        if signal.getsignal(number) is not signal.SIG_IGN
    }
    try:
        yield
    finally:
        sys.unraisablehook = report_swallowed
        deadline.cancel()
        notice.cancel()
        for number, handler in before.items():
            signal.signal(number, handler)


def _abandon(message: str) -> NoReturn:
    _say(message)
    os._exit(FAILED)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


def _end(status: int, message: str) -> NoReturn:
    _say(message)
    sys.exit(status)


def _say(message: str) -> None:
    with suppress(OSError):  # the terminal may be gone
        click.echo(message, err=True)
