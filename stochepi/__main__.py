"""`python -m stochepi`."""

import sys

from stochepi.cli import main

if __name__ == "__main__":
    sys.exit(main())
