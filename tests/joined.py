"""Joins a cluster as `cocl train` does, and prints the settings that this leaves."""

import sys

import jax

from cocl_jax.cli import cluster, flags

if __name__ == "__main__":
    cluster.join(flags.parse(["train", "--config=demo", *sys.argv[1:]]))
    gpus = jax.config.values["jax_cuda_visible_devices"]
    print(gpus, jax.config.jax_enable_compilation_cache, jax.process_count())
