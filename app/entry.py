"""The `fesd` script."""

import io
import os
import sys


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
    from .cli import run

    run(arguments)


if __name__ == "__main__":
    main()
