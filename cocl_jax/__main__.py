import sys

from cocl_jax.cli.main import main

sys.exit(main())
