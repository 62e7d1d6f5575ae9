"""Where each of the supervisor's children starts: python -m fesd.daemon.shells NAME PARENT_PID BRIEF_FD."""

import importlib
import json
import os
import signal
import sys

from .. import realtime


def main(name: str, parent: int, brief_fd: int) -> None:
    realtime.die_with(parent)
    # Loading must not take the processor from those that already run.
    realtime.drop_priority()
    # Ctrl-C reaches the whole process group, but the supervisor decides the order of stopping.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    brief = json.loads(os.pread(brief_fd, os.fstat(brief_fd).st_size, 0))
    shell = importlib.import_module(f".{name.partition('-')[0]}", __package__)
    from .child import Child

    with Child(name, brief) as child:
        shell.serve(child)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
