"""`python -m jaxcvx`."""

import sys

from jaxcvx.cli import main

if __name__ == "__main__":
    sys.exit(main())
