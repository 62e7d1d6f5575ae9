"""Starting a Python process of fesd's own."""

import os
import subprocess
import sys
from typing import IO, Any


def memory_file(content: bytes = b"") -> IO[bytes]:
    """Unlike a pipe, it never blocks its writer."""
    file = os.fdopen(os.memfd_create("fesd"), "w+b", buffering=0)
    file.write(content)
    file.seek(0)
    return file


def python(module: str, *arguments: object, **options: Any) -> subprocess.Popen[bytes]:
    # -P keeps the working directory off the path: a lab's own control.py must not shadow anything.
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    command = [sys.executable, "-P", "-m", module, *map(str, arguments)]
    return subprocess.Popen[bytes](command, env=os.environ | threads, **options)
