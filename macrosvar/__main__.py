"""``python -m macrosvar``."""

import sys

from macrosvar.cli import main

if __name__ == "__main__":
    sys.exit(main())
