"""Run as a folder, since an installed package may own the name `tests`."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path[0] = str(Path(__file__).resolve().parents[1])
    from cross_examination.long_run import main

    sys.exit(main())
