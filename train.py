"""Trains and evaluates a model: `python train.py --config=configs/cifar100lt.py`."""

import sys

from cocl_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
