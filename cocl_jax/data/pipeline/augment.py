"""Augmentation on the device. Each image has its own key, so sharding changes nothing."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from cocl_jax.support.keys import Use, key

_PADDING = 4
_MOST_GRAIN = 0.03
_GREY_WEIGHTS = (0.299, 0.587, 0.114)

# Red, green and blue as separate arrays: a last axis of 3 would vectorise badly everywhere.
Planes = tuple[Array, ...]


def _grey(planes: Planes) -> Array:
    red, green, blue = (w * plane for w, plane in zip(_GREY_WEIGHTS, planes, strict=True))
    return red + green + blue


def _blend(planes: Planes, base: Array | float, factor: Array) -> Planes:
    return tuple(jnp.clip(base + factor * (plane - base), 0, 1) for plane in planes)


def brightness(planes: Planes, factor: Array) -> Planes:
    return _blend(planes, 0.0, factor)


def contrast(planes: Planes, factor: Array) -> Planes:
    return _blend(planes, _grey(planes).mean(), factor)


def saturation(planes: Planes, factor: Array) -> Planes:
    return _blend(planes, _grey(planes), factor)


def hue(planes: Planes, turns: Array) -> Planes:
    """Turns the hue in HSV space."""
    red, green, blue = planes
    value = jnp.maximum(jnp.maximum(red, green), blue)
    chroma = value - jnp.minimum(jnp.minimum(red, green), blue)
    scaled = jnp.where(
        value == red,
        green - blue,
        jnp.where(value == green, blue - red + 2 * chroma, red - green + 4 * chroma),
    )
    sixths = scaled / jnp.maximum(chroma, 1e-12) + 6 * turns

    def channel(offset: int) -> Array:
        position = sixths + offset - 6 * jnp.floor((sixths + offset) / 6)
        return value - chroma * jnp.clip(jnp.minimum(position, 4 - position), 0, 1)

    return channel(5), channel(3), channel(1)


def _choose(condition: Array, yes: Planes, no: Planes) -> Planes:
    return tuple(jnp.where(condition, a, b) for a, b in zip(yes, no, strict=True))


def _jitter(planes: Planes, draws: Array, unroll: bool) -> Planes:
    """Colour jitter in random order with probability 0.8, then greyscale with probability 0.2."""
    factors, turns, order = 0.6 + 0.8 * draws[:3], 0.2 * draws[3] - 0.1, draws[4:8]
    operations = jnp.where(draws[8] < 0.8, jnp.argsort(order), -1)

    def apply(planes: Planes, operation: Array) -> tuple[Planes, None]:
        changed = (
            brightness(planes, factors[0]),
            contrast(planes, factors[1]),
            saturation(planes, factors[2]),
            hue(planes, turns),
        )
        for index, candidate in enumerate(changed):
            planes = _choose(operation == index, candidate, planes)
        return planes, None

    planes, _ = jax.lax.scan(apply, planes, operations, unroll=unroll)
    return _choose(draws[9] < 0.2, (_grey(planes),) * 3, planes)


def sharpness(planes: Planes, factor: Array) -> Planes:
    """0 is a 3x3 binomial blur, 1 the image itself, and more sharpens."""

    def blurred(plane: Array) -> Array:
        for _ in range(2):
            padded = jnp.pad(plane, ((1, 1), (0, 0)), mode="edge")
            plane = ((padded[:-2] + 2 * plane + padded[2:]) / 4).T
        return plane

    return tuple(_blend((plane,), blurred(plane), factor)[0] for plane in planes)


def _hide_source(planes: Planes, key: Array) -> Planes:
    """Random sharpness and grain drown the traces that a camera or a resizing leaves."""
    draws_key, grain_key = jax.random.split(key)
    sharp, grainy = jax.random.uniform(draws_key, (2,))
    # Some images stay free of grain, as the test images are.
    deviation = _MOST_GRAIN * jax.nn.relu(1.25 * grainy - 0.25)
    grain = deviation * jax.random.normal(grain_key, (3, *planes[0].shape))
    pairs = zip(sharpness(planes, 2 * sharp), grain, strict=True)
    return tuple(jnp.clip(plane + noise, 0, 1) for plane, noise in pairs)


def _shift_and_flip(image: Array, draws: Array, pad: bool, flip: bool) -> Array:
    """(3, H, W) planes, moved by products with 0/1 matrices: a TPU is slow at slicing each one."""
    size, is_flipped = image.shape[0], draws[2] < (0.5 if flip else 0)
    planes = image.transpose(2, 0, 1).astype(jnp.float32)
    if not pad:
        return jnp.where(is_flipped, planes[..., ::-1], planes)
    down, across = (draws[:2] * (2 * _PADDING + 1)).astype(jnp.int32) - _PADDING
    positions = jnp.arange(size)
    columns = jnp.where(is_flipped, positions[::-1], positions) + across
    rows, columns = jax.nn.one_hot(positions + down, size), jax.nn.one_hot(columns, size)
    return jnp.einsum("yh,chx->cyx", rows, jnp.einsum("chw,xw->chx", planes, columns))


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """A `resized` crop is made on the host, as the image is decoded."""

    crop: str = key("pad", Use.TRAINING, choices=("pad", "resized", "none"))
    color_jitter: bool = key(True, Use.TRAINING)
    hide_source: bool = key(False, Use.TRAINING)
    flip: str = key("horizontal", Use.TRAINING, choices=("horizontal", "none", "both", "turns"))

    def __call__(self, keys: Array, images: Array, unroll: bool = False) -> Array:
        """(N, H, H, 3) uint8 to pixels in 0-1: crop, flip, grain, colour."""

        def one(key: Array, image: Array) -> Array:
            draws = jax.random.uniform(key, (13,))
            if self.flip in ("both", "turns"):  # with the flip below, all eight ways round
                down, across = jax.random.bernoulli(jax.random.fold_in(key, 2), shape=(2,))
                image = jnp.where(across & (self.flip == "turns"), image.swapaxes(0, 1), image)
                image = jnp.where(down, image[::-1], image)
            moved = _shift_and_flip(image, draws[:3], self.crop == "pad", self.flip != "none")
            planes = tuple(moved / 255)
            if self.hide_source:
                planes = _hide_source(planes, jax.random.fold_in(key, 1))
            if self.color_jitter:
                planes = _jitter(planes, draws[3:], unroll)
            return jnp.stack(planes, axis=-1)

        return jax.vmap(one)(keys, images)
