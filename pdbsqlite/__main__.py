"""`python -m pdbsqlite` is the command line."""

import sys

from pdbsqlite._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
