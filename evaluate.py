"""Scores a trained run: `python evaluate.py --workdir=runs/cifar100lt`."""

import sys

from cocl_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
