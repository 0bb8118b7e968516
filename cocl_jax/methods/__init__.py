"""The methods, by the name that `config.method.name` gives them."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from cocl_jax.methods.base import Method
from cocl_jax.methods.by_priors import Adjusted, ClassPrior, OpenSampling
from cocl_jax.methods.cocl import COCL
from cocl_jax.methods.contrastive import PASCL, PATT
from cocl_jax.methods.energy_oe import BERL, AdaptOD, EnergyOE
from cocl_jax.methods.exposure import OCL, OE
from cocl_jax.support.python_files import member_of, require_subclass

METHODS: dict[str, type[Method]] = {
    "msp": Method,
    "oe": OE,
    "energy_oe": EnergyOE,
    "ocl": OCL,
    "pascl": PASCL,
    "open_sampling": OpenSampling,
    "class_prior": ClassPrior,
    "berl": BERL,
    "cocl": COCL,
    "patt": PATT,
    "adaptod": AdaptOD,
    "adjusted": Adjusted,
}


def find(name: str) -> type[Method]:
    """A shipped method, or a researcher's own, named `FILE.py:CLASS`."""
    found = member_of("method.name", name, METHODS)
    require_subclass(found, name, Method, "cocl_jax.Method")
    return found


def defaults(name: str) -> dict[str, Any]:
    return dataclasses.asdict(find(name)())


def build(settings: Mapping[str, Any]) -> Method:
    """The method that `config.method` describes."""
    kind = find(settings["name"])
    names = [field.name for field in dataclasses.fields(kind)]
    return kind(**{name: settings[name] for name in names if name in settings})
