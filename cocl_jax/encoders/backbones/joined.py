"""Several backbones side by side, each on one or more turned views of the image.

The name `dinov2_small:2+siglip2_base` means the mean of the first one's features over two views,
followed by the second one's.
"""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from cocl_jax.encoders.backbones.base import Backbone, ModelSettings, Placement, Variables
from cocl_jax.errors import UserError

VIEWS = (1, 2, 4)


class Member(NamedTuple):
    name: str
    views: int = 1


def members(name: str) -> list[Member]:
    """Empty if the name is that of one backbone on one view."""
    if name.startswith("hf:") or not re.fullmatch(r"\w+([:+] ?\w+)+", name):
        return []
    found = [x.strip().partition(":")[::2] for x in name.split("+")]
    if len(dict(found)) < len(found) or any(x not in ("", *map(str, VIEWS)) for _, x in found):
        raise UserError(
            f"Cannot read {name} as encoders. Name each once, with 2 or 4 views if any, as in "
            "dinov2_small:2+siglip2_base."
        )
    return [Member(own, int(views or 1)) for own, views in found]


def name_of(listed: Iterable[Member]) -> str:
    return "+".join(f"{x.name}:{x.views}" if x.views > 1 else x.name for x in listed)


def view(images: Any, number: int) -> Any:
    """NHWC images as they are, turned by half, and those two transposed."""
    images = images[:, ::-1, ::-1] if number % 2 else images
    return images.swapaxes(1, 2) if number > 1 else images


def join(by_member: Mapping[str, Variables]) -> Variables:
    kinds = {collection for own in by_member.values() for collection in own}
    return {x: {name: own[x] for name, own in by_member.items() if x in own} for x in kinds}


def part(variables: Variables, name: str) -> Variables:
    """Undoes `join` for one member."""
    return {collection: own[name] for collection, own in variables.items() if name in own}


def only(variables: Variables, name: str) -> Variables:
    """The variables of the backbone `name`, from those of one that joins more."""
    return join({x.name: part(variables, x.name) for x in members(name)}) or part(variables, name)


class _Joined(nn.Module):
    entries: tuple[tuple[Member, Backbone], ...]
    model: ModelSettings
    placement: Placement

    @nn.compact
    def __call__(self, x: Array, train: bool, start: int, stop: int | None) -> Array:
        features = []
        for (name, views), entry in self.entries:
            own = dataclasses.replace(self.model, name=name)
            module = entry.build(own, self.placement).clone(parent=self, name=name)
            y = (x - jnp.array(entry.mean)) / jnp.array(entry.std)
            features.append(sum(module(view(y, n), train, 0, None) for n in range(views)) / views)
        return jnp.concatenate(features, axis=1)


def entry(entries: Mapping[Member, Backbone]) -> Backbone:
    first = next(iter(entries.values()))
    return Backbone(
        lambda model, placement: _Joined(tuple(entries.items()), model, placement, parent=None),
        mean=(0, 0, 0),
        std=(1, 1, 1),
        interpolation=first.interpolation,
        predicts_in_float32=first.predicts_in_float32,
    )
