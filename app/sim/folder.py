"""The emulator's folder. It replaces only files that it wrote itself and that nobody has changed since."""

import contextlib
import fcntl
import hashlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from pydantic import Field, ValidationError

from ...protocol.errors import InputError
from ...protocol.model import Model
from ...protocol.text import read_text
from ...records.table import replacing
from ..terminal.output import err

RIG, MANIFEST = "rig.toml", "sim.json"


class _Manifest(Model):
    version: Literal[1] = 1
    port: int = Field(default=0, ge=0, le=65535)
    """Of the NI server. Taking it again lets a running daemon find a restarted emulator."""
    sha256: dict[str, str] = {}


class SimFolder:
    def __init__(self, path: Path, names: tuple[str, ...]) -> None:
        """`names` are the files that the emulator will write."""
        self.path, self._manifest = path, _Manifest()
        if (path / MANIFEST).exists():
            try:
                self._manifest = _Manifest.model_validate_json(read_text(path / MANIFEST, "file", 65536))
            except ValidationError:
                raise InputError(
                    f"{path / MANIFEST} is not from this version of fesd; choose another --dir."
                ) from None
            return
        for name in names:
            if (path / name).exists():
                raise InputError(f"{path / name} was not written by fesd sim; choose another --dir.")

    @property
    def port(self) -> int:
        return self._manifest.port

    def remember(self, port: int) -> None:
        self._save(port=port)

    def write(self, name: str, text: str | None) -> None:
        """None removes the file."""
        path, digests = self.path / name, dict(self._manifest.sha256)
        if path.exists() and _digest(path.read_bytes()) != digests.get(name):
            kept = next(
                p for n in itertools.count(1) if not (p := path.with_stem(f"{path.stem}.old{n}")).exists()
            )
            path.rename(kept)
            err.print(f"{path} had been changed, so it is kept as {kept.name}.")
        if text is None:
            path.unlink(missing_ok=True)
            return
        self._save(sha256=digests | {name: _digest(text.encode())})
        _replace(path, text)

    def _save(self, **changes: object) -> None:
        self._manifest = self._manifest.model_copy(update=changes)
        _replace(self.path / MANIFEST, self._manifest.model_dump_json())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _replace(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


@contextlib.contextmanager
def hold(path: Path) -> Iterator[None]:
    """Make the folder, and keep a second emulator out of it."""
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file, but --dir takes a folder.")
    path.mkdir(parents=True, exist_ok=True)
    handle = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"An emulator is already running in {path}; end it, or choose another --dir."
            ) from None
        yield
    finally:
        os.close(handle)
