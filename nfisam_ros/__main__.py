"""`python -m nfisam_ros` is the `nfisam` command."""

import sys

from nfisam_ros.cli import main

sys.exit(main())
