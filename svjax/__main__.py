import sys

from svjax.cli import main

sys.exit(main())
