"""`python -m jaxhmm`."""

import sys

from jaxhmm.cli import main

if __name__ == "__main__":
    sys.exit(main())
