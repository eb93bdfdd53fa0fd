"""``python -m torchdoa`` is the ``torchdoa`` command."""

import sys

from torchdoa.cli import main

if __name__ == "__main__":
    sys.exit(main())
