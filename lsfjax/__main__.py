import sys

from lsfjax.molecules._cli import main

sys.exit(main())
