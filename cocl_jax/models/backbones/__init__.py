"""The backbones, by the name that `config.model.name` gives them."""

import flax.linen as nn

from cocl_jax.models.backbones import dinov2, own, resnet
from cocl_jax.models.backbones.base import Backbone
from cocl_jax.support.python_files import member_of, require_subclass

BACKBONES: dict[str, Backbone] = {
    "resnet18": resnet.entry("timm/resnet18.a1_in1k@491b427b45c94c7fb0e78b5474cc919aff584bbf"),
    "resnet34": resnet.entry(),
    "resnet50": resnet.entry("timm/resnet50.a1_in1k@767268603ca0cb0bfe326fa87277f19c419566ef"),
    "dinov2_small": dinov2.entry(
        384, "facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056"
    ),
    "dinov2_base": dinov2.entry(
        768, "facebook/dinov2-base@f9e44c814b77203eaa57a6bdbbd535f21ede1415"
    ),
}

from_authors = resnet.from_authors


def find(name: str) -> Backbone:
    """A shipped backbone, or a user's own module or `Backbone`, named `FILE.py:CLASS`."""
    found = member_of("model.name", name, BACKBONES)
    if isinstance(found, Backbone):
        return found
    require_subclass(found, name, nn.Module, "flax.linen.Module")
    return own.entry(found)
