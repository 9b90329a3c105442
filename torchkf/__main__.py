"""`python -m torchkf`."""

import sys

from torchkf.cli import main

if __name__ == "__main__":
    sys.exit(main())
