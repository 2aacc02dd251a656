"""`python -m taofw` is the `taofw` command."""

import sys

from taofw._cli import main

if __name__ == "__main__":
    sys.exit(main())
