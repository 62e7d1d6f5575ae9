"""The `fesd` script."""

import io
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager


def main() -> None:
    arguments = sys.argv[1:]
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An ASCII locale cannot show ° or µ, which is no reason to fail.
        sys.stdout.reconfigure(errors="replace")
    if arguments[:1] == ["stop"]:
        from .commands.quick_stop import run_if_plain

        run_if_plain(arguments[1:])
    # The matrices are tiny, and a pool of BLAS threads would only compete with the loop.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    with _ending_as_shells_expect():
        from .cli import run

        run(arguments)


@contextmanager
def _ending_as_shells_expect() -> Iterator[None]:
    """After Ctrl-C a command tidies up, and must then die of the signal: a shell's loop goes on after any exit status.

    Commands that serve until Ctrl-C have handlers of their own, and end with status 0.
    """
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        if interrupted:
            # For this exception Python shuts down in order, and then sends itself the signal.
            sys.excepthook = lambda *_: None
            raise KeyboardInterrupt


if __name__ == "__main__":
    main()
