"""``python -m jaxpmr`` is the ``jaxpmr`` command."""

import sys

from jaxpmr.cli import main

if __name__ == "__main__":
    sys.exit(main())
