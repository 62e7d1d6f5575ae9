"""Opens the console. Qt is imported only once it is known to work, since it aborts where it does not."""

import gc
import os
import signal
import subprocess
import sys
from pathlib import Path

from ...protocol.errors import FesdError, InputError
from ..terminal.output import require_extra

_TRIAL = """
import resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
from PySide6.QtWidgets import QApplication
QApplication([])
"""


def require_display() -> None:
    require_extra("console", "PySide6")
    require_extra("console", "pyqtgraph")
    if not any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))):
        raise FesdError(
            "The console needs a display, and there is none; run it on a desktop, or through ssh -X."
        )
    trial = subprocess.run(
        [sys.executable, "-P", "-c", _TRIAL], capture_output=True, text=True, errors="replace"
    )
    if trial.returncode:
        raise FesdError(f"The console cannot open a window: {_cause(trial.stderr)}.")


def _cause(complaints: str) -> str:
    if "ImportError: " in complaints:
        library = complaints.split("ImportError: ")[-1].split(":")[0].strip()
        return f"Qt needs {library}; install it with the system's package manager"
    if platform := os.environ.get("QT_QPA_PLATFORM"):
        return f"Qt's platform {platform!r} does not start; check QT_QPA_PLATFORM and the display"
    if "connect to display" in complaints or not os.environ.get("DISPLAY"):
        display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
        return f"the display {display} does not answer; run it on a desktop, or through ssh -X"
    return "Qt lacks a library for X11; install libxcb-cursor0, libxcb-icccm4 and libxkbcommon-x11-0"


def show(rig: Path) -> None:
    """Returns when the window has closed, as it also does on Ctrl-C, SIGTERM and SIGHUP."""
    if not rig.is_file():
        raise InputError(f"There is no rig file {rig}; name yours with --rig.")
    require_display()
    from PySide6.QtCore import QTimer

    from .main_window import Console
    from .theme import application

    app = application()
    console = Console(rig)
    before = {
        number: signal.signal(number, lambda *_: QTimer.singleShot(0, console.close))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    }
    # A full collection over Qt's modules would cost several frames.
    gc.freeze()
    try:
        console.show()
        app.exec()
    finally:
        console.close()
        for number, handler in before.items():
            signal.signal(number, handler)
