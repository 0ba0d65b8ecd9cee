"""Ctrl-C, as seen from a callback of a running program.

Python handles a signal on its main thread, which is waiting for that program and cannot.
`faulthandler` acts at once: it writes to a pipe, and then leaves the signal to Python.
"""

import contextlib
import faulthandler
import functools
import os
import signal


@functools.cache
def _pipe() -> tuple[int, int]:
    ends = os.pipe()
    for end in ends:
        os.set_blocking(end, False)
    return ends


def _was_pressed() -> bool:
    with contextlib.suppress(BlockingIOError):
        return bool(os.read(_pipe()[0], 1 << 20))
    return False


def raise_if_pressed(is_first: bool, is_last: bool) -> None:
    """End the program if Ctrl-C has come since its first call of this."""
    # Windows has no `register`. A handler of the user's own may want the solve to go on.
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (is_usual and hasattr(faulthandler, "register")):
        return
    is_pressed = _was_pressed() and not is_first
    if is_first or is_last or is_pressed:
        faulthandler.unregister(signal.SIGINT)
    if is_pressed and not is_last:
        raise KeyboardInterrupt
    if not is_last:
        faulthandler.register(signal.SIGINT, _pipe()[1], all_threads=False, chain=True)
