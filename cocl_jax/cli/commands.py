"""What each command does with its flags."""

import logging
from argparse import Namespace
from collections.abc import Callable

from ml_collections import ConfigDict

from cocl_jax import hosts
from cocl_jax.cli import process
from cocl_jax.experiments import single
from cocl_jax.runs import config as configs
from cocl_jax.runs import folder

_log = logging.getLogger(__name__)


def _config(flags: Namespace) -> ConfigDict:
    return configs.resolve(configs.base_config(flags.config), flags.overrides)


def train(flags: Namespace) -> None:
    path = folder.absolute(flags.workdir or f"runs/{configs.name_of(flags.config)}")
    metrics = single.run(_config(flags), path, process.stop_on_signal, flags.profile)
    if metrics and hosts.is_first():
        print(metrics)


COMMANDS: dict[str, Callable[[Namespace], None]] = {"train": train}
