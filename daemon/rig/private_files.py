"""Files about people: only the daemon's user may open them, and the rig file's `access.group` may read them."""

import os
import shutil
from pathlib import Path


def file_mode(group: str | None) -> int:
    return 0o640 if group else 0o600


def make_folder(folder: Path, group: str | None) -> None:
    """A folder that is there already keeps the access that somebody gave it."""
    if not folder.exists():
        folder.mkdir(mode=0o700, parents=True)
        if group:
            shutil.chown(folder, group=group)
            # What is made inside then belongs to the group too.
            folder.chmod(0o2750)


def write(path: Path, content: bytes, mode: int | None) -> None:
    """The file is whole at every moment, also after a power cut. Without a mode, the umask decides."""
    draft = path.with_name(f".{path.name}.new")
    draft.unlink(missing_ok=True)
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode or 0o666), "wb") as file:
        if mode and os.fstat(file.fileno()).st_mode & 0o040 != mode & 0o040:
            os.fchmod(file.fileno(), mode)
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
