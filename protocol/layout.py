"""Where a rig's sockets, calibration and saved state lie: beside its rig file, and named after it."""

import os
from functools import cache
from pathlib import Path

_MAX_SOCKET_PATH = 100
"""Linux allows 107 bytes."""


def run_folder(rig: Path) -> Path:
    return rig.resolve().with_suffix(".run")


def calibration_path(rig: Path) -> Path:
    return rig.resolve().with_suffix(".calibration.json")


def state_path(rig: Path) -> Path:
    return rig.resolve().with_suffix(".state.json")


def endpoint(folder: Path, name: str) -> str:
    """A socket in a folder that exists, however long the folder's path is."""
    path = folder / name
    if len(os.fsencode(path)) <= _MAX_SOCKET_PATH:
        return f"ipc://{path}"
    return f"ipc:///proc/self/fd/{_handle(folder, folder.stat().st_ino)}/{name}"


@cache
def _handle(folder: Path, inode: int) -> int:
    """Stays open, since ZeroMQ reconnects through it. The inode tells a folder that was made anew."""
    return os.open(folder, os.O_PATH | os.O_DIRECTORY)
