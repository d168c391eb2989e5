"""Calling a function in a child process, so that a crash or a hang costs only that call.

ecCodes aborts or faults on some damaged messages. The child is started once and serves every
later call. `multiprocessing` would do, but that it either forks a process in which JAX has
threads, or runs the user's script again.
"""

import atexit
import faulthandler
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

Result = TypeVar("Result")
_MOST_MEMORY = 2**32


class CrashError(Exception):
    """The call ended the process that ran it."""


class Isolated:
    """A child process, which ends if a call takes more than `patience` seconds."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._forget()
        atexit.register(self.stop)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._child: Any = None
        self._answered = False

    def _start(self) -> None:
        if self._child is None and sys.executable and not getattr(sys, "frozen", False):
            with suppress(OSError):
                self._child = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, str(self._patience)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=os.environ
                    | {"OPENBLAS_NUM_THREADS": "1"}  # each thread would reserve memory
                    | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                )

    def stop(self) -> None:
        """End the child. The next call starts another."""
        child, self._child, self._answered = self._child, None, False
        if child is not None:
            with suppress(OSError), child:
                child.kill()

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """`function(*arguments)`, in this process if no child can be started."""
        with self._lock:
            # An earlier call may have done the damage, so only a new child's crash is blamed.
            if self._answered:
                with suppress(CrashError):
                    return self._ask(function, arguments)
            self._start()
            try:
                self._ask(os.getpid, ())
            except CrashError:
                return function(*arguments)
            return self._ask(function, arguments)

    def _ask(self, function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
        if self._child is None:
            raise CrashError
        try:
            pickle.dump((function, arguments), self._child.stdin)
            self._child.stdin.flush()
            result, error = pickle.load(self._child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as cause:
            self.stop()
            raise CrashError from cause
        except BaseException:  # after an interrupt, its answer would go to the next call
            self.stop()
            raise
        self._answered = True
        if error is not None:
            raise error
        return result


def _serve(patience: float) -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever the library prints must not mix with the answers
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(ValueError, OSError):  # the limit may be lower already
            resource.setrlimit(resource.RLIMIT_DATA, (_MOST_MEMORY, _MOST_MEMORY))
    while sys.stdin.buffer.peek():  # pyright: ignore[reportAttributeAccessIssue]
        function, arguments = pickle.load(sys.stdin.buffer)
        faulthandler.dump_traceback_later(patience, exit=True)
        try:
            answer = function(*arguments), None
        except Exception as error:
            answer = None, error
        faulthandler.cancel_dump_traceback_later()
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve(float(sys.argv[1]))
