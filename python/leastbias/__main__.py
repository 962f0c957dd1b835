"""`python -m leastbias`."""

import sys

from leastbias.cli import main

if __name__ == "__main__":
    sys.exit(main())
