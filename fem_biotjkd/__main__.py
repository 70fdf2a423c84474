"""`python -m fem_biotjkd` is the `biotjkd` command."""

import sys

from fem_biotjkd.cli import main

if __name__ == "__main__":
    sys.exit(main())
