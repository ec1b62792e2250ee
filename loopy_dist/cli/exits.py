"""How a command ends: its exit status, one line in place of a traceback, and signals."""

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
from typing import Any, NoReturn

import click

from loopy_dist.errors import ConvergenceWarning, InputError, RunError

FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3

_HANG_UP = () if sys.platform == "win32" else (signal.SIGHUP,)
_GRACE_SECONDS = 20  # a compiled kernel cannot be interrupted, and may run for hours
_NOTICE_SECONDS = 2
_STOPPING = "Waiting for running tasks to end. Press Ctrl-C again to stop at once."


class Program(click.Group):
    """The group of commands. It turns their errors and warnings into messages and exit statuses."""

    def invoke(self, ctx: click.Context) -> None:
        categories = set()

        def show_warning(
            message: Warning | str, category: type[Warning], *_: Any, **__: Any
        ) -> None:
            categories.add(category)
            click.echo(f"Warning: {message}", err=True)

        def interrupted() -> str:
            flags = getattr(self.commands.get(ctx.invoked_subcommand or ""), "params", [])
            if any("--store" in flag.opts for flag in flags):
                return (
                    "Interrupted. With --store, `loopy-dist resume` or the same command carries on "
                    "from here."
                )
            return "Interrupted."

        atexit.register(gc.freeze)  # or Python spends up to a second on numba's objects as it ends
        with _stopping_on_signals(interrupted), warnings.catch_warnings():
            warnings.showwarning = show_warning
            try:
                super().invoke(ctx)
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
                _end(FAILED, interrupted())
        # A threshold is a plain number, so only the warning tells that it has not converged.
        if ConvergenceWarning in categories:
            sys.exit(NOT_CONVERGED)


@contextmanager
def _stopping_on_signals(message: Callable[[], str]) -> Iterator[None]:
    """Make SIGTERM, from a batch system, and SIGHUP, from a closed terminal, act as Ctrl-C does.

    If the command has not stopped after the grace period, print ``message()`` and end the process.
    A second signal ends it at once, except SIGHUP: the shell and the kernel each send one.
    """

    def abandon() -> NoReturn:
        _say(message())
        os._exit(FAILED)

    deadline = threading.Timer(_GRACE_SECONDS, abandon)
    notice = threading.Timer(_NOTICE_SECONDS, _say, [_STOPPING])
    deadline.daemon = notice.daemon = True

    def stop(*_: Any) -> None:
        for number in old_handlers:
            signal.signal(number, signal.SIG_IGN if number in _HANG_UP else signal.SIG_DFL)
        old_handlers.clear()
        deadline.start()
        notice.start()
        raise KeyboardInterrupt

    def stop_again(*_: Any) -> None:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        raise KeyboardInterrupt

    def on_unraisable(dropped: Any) -> None:
        """Repeat an interruption that Python dropped in a finalizer. The compiler runs many."""
        if dropped.exc_type is KeyboardInterrupt:
            signal.signal(signal.SIGINT, stop_again)
            threading.Timer(0.01, _thread.interrupt_main).start()
        else:
            old_hook(dropped)

    old_hook, sys.unraisablehook = sys.unraisablehook, on_unraisable
    old_handlers = {
        number: signal.signal(number, stop)
        for number in (signal.SIGINT, signal.SIGTERM, *_HANG_UP)
        if signal.getsignal(number) is not signal.SIG_IGN  # as under nohup
    }
    try:
        yield
    finally:
        sys.unraisablehook = old_hook
        deadline.cancel()
        notice.cancel()
        for number, handler in old_handlers.items():
            signal.signal(number, handler)


def _end(status: int, message: str) -> NoReturn:
    _say(message)
    sys.exit(status)


def _say(message: str) -> None:
    with suppress(OSError):  # the terminal may be gone
        click.echo(message, err=True)
