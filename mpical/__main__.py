import sys

from mpical.cli.main import main

sys.exit(main())
