"""The `fesd` script."""

import os
import sys


def main() -> None:
    # The matrices are tiny, and a pool of BLAS threads would only compete with the loop.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    from .cli import run

    run(sys.argv[1:])


if __name__ == "__main__":
    main()
