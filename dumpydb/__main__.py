"""`python -m dumpydb`, the same as the `dumpydb` command."""

import sys

from dumpydb.shell.main import main

if __name__ == "__main__":
    sys.exit(main())
