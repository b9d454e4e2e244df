"""`python -m shatterkit`."""

import sys

from shatterkit.cli import main

sys.exit(main())
