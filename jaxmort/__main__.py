"""`python -m jaxmort`."""

import sys

from jaxmort.cli.main import main

sys.exit(main())
