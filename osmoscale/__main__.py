"""`python -m osmoscale`."""

import sys

from osmoscale.cli import main

if __name__ == "__main__":
    sys.exit(main())
