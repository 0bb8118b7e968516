"""DINOv2's vision transformer (Oquab et al., TMLR 2024), at any multiple of its patch size."""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cocl_jax.models.kernels import library

PATCH = 14
_GRID = 37  # of the stored table of positions
_HEAD_WIDTH = 64
_Params = dict[str, Any]


def bicubic_matrix(source: int, target: int) -> np.ndarray:
    """Resizes one axis as PyTorch's `interpolate` does. JAX's bicubic kernel is another."""
    centres = (np.arange(target) + 0.5) * source / target - 0.5
    taps = np.floor(centres)[:, None] + np.arange(-1, 3)
    d, a = np.abs(centres[:, None] - taps), -0.75
    weights = np.where(d <= 1, ((a + 2) * d - a - 3) * d**2 + 1, a * (((d - 5) * d + 8) * d - 4))
    matrix = np.zeros((target, source), np.float32)
    np.add.at(matrix, (np.arange(target)[:, None], taps.clip(0, source - 1).astype(int)), weights)
    return matrix


def _product(pattern: str, x: Array, y: Array, dtype: Any) -> Array:
    """Only the factors are rounded to `dtype`. Sums, and all between the products, are float32."""
    precision = None if dtype == jnp.float32 else jax.lax.Precision.DEFAULT
    x, y = x.astype(dtype), y.astype(dtype)
    return jnp.einsum(pattern, x, y, precision=precision, preferred_element_type=jnp.float32)


def _dense(layer: _Params, x: Array, dtype: Any) -> Array:
    rows = _product("ri,io->ro", x.reshape(-1, x.shape[-1]), layer["kernel"], dtype)
    return (rows + layer["bias"]).reshape(*x.shape[:-1], len(layer["bias"]))


def _standardized(x: Array) -> Array:
    x = x - x.mean(axis=-1, keepdims=True)
    return x * jax.lax.rsqrt(jnp.square(x).mean(axis=-1, keepdims=True) + 1e-6)


def _norm(layer: _Params, x: Array) -> Array:
    return _standardized(x) * layer["scale"] + layer["bias"]


# Under `jit`, so that twelve blocks are traced as one.
@functools.partial(jax.jit, static_argnames=("dtype", "is_last"))
def _block(block: _Params, x: Array, dtype: Any, is_last: bool) -> Array:
    """(N, tokens, width). The last block computes only the class token, which is all we use."""

    def heads(name: str, y: Array) -> Array:
        y = _dense(block[name], y, dtype)
        return y.reshape(*y.shape[:2], y.shape[2] // _HEAD_WIDTH, _HEAD_WIDTH).swapaxes(1, 2)

    y = _norm(block["norm1"], x)
    x, asking = (x[:, :1], y[:, :1]) if is_last else (x, y)
    query = heads("query", asking) * _HEAD_WIDTH**-0.5
    # Softmax ignores what all keys share, and that is so large that it would round the rest away.
    keys = heads("key", y)
    logits = _product("nhqc,nhkc->nhqk", query, keys - keys[:, :, 1:2], dtype)
    weights = jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=-1, keepdims=True)))
    y = _product("nhqk,nhkc->nhqc", weights, heads("value", y), dtype)
    y = (y / weights.sum(axis=-1, keepdims=True)).swapaxes(1, 2).reshape(x.shape)
    x = x + block["gain1"] * _dense(block["output"], y, dtype)
    y = _dense(block["fc1"], _norm(block["norm2"], x), dtype)
    y = y * (1 + jax.lax.erf(y * 0.5**0.5)) / 2  # the exact GELU
    return x + block["gain2"] * _dense(block["fc2"], y, dtype)


def _kernel_block(block: _Params, x: Array, is_last: bool) -> Array:
    """`_block` in bfloat16, by kernels/transformer.cc. It has no gradient."""
    layers = "query", "key", "value", "output", "fc1", "fc2"
    arrays = [block[name][part] for name in layers for part in ("kernel", "bias")]
    for n in (1, 2):
        arrays += [block[f"norm{n}"]["scale"], block[f"norm{n}"]["bias"], block[f"gain{n}"]]
    shape = len(x), 1 if is_last else x.shape[1], x.shape[2]
    results = [jax.ShapeDtypeStruct(shape, jnp.float32)]
    return library.call("transformer_block", results, *jax.lax.stop_gradient([x, *arrays]))[0]


def _new_dense(key: Array, inputs: int, outputs: int) -> _Params:
    return {"kernel": 0.02 * jax.random.normal(key, (inputs, outputs)), "bias": jnp.zeros(outputs)}


def _new_norm(_: Array, width: int) -> _Params:
    return {"scale": jnp.ones(width), "bias": jnp.zeros(width)}


def _new_block(key: Array, width: int) -> _Params:
    shapes = dict.fromkeys(("query", "key", "value", "output"), (width, width))
    shapes |= {"fc1": (width, 4 * width), "fc2": (4 * width, width)}
    keys = jax.random.split(key, len(shapes))
    block = {name: _new_dense(keys[n], *shapes[name]) for n, name in enumerate(shapes)}
    norms = {f"norm{n}": _new_norm(key, width) for n in (1, 2)}
    return block | norms | {f"gain{n}": jnp.ones(width) for n in (1, 2)}


def _new_embedding(key: Array, width: int) -> _Params:
    first, second = jax.random.split(key)
    positions = 0.02 * jax.random.normal(second, (1 + _GRID**2, width))
    patches = _new_dense(first, 3 * PATCH**2, width)
    return {"patches": patches, "class_token": jnp.zeros(width), "positions": positions}


def _embed(embedding: _Params, images: Array) -> Array:
    """Always in float32: bfloat16 would lose the faint texture of a bright image."""
    count, side = images.shape[0], images.shape[1] // PATCH
    patches = images.reshape(count, side, PATCH, side, 3 * PATCH).swapaxes(2, 3)
    patches = patches.reshape(count, side**2, 3 * PATCH**2)
    tokens = _dense(embedding["patches"], patches, jnp.float32)
    own, table = embedding["positions"][0], embedding["positions"][1:].reshape(_GRID, _GRID, -1)
    resize = bicubic_matrix(_GRID, side)
    table = jnp.einsum("xw,ywc->yxc", resize, jnp.einsum("yh,hwc->ywc", resize, table))
    first = jnp.broadcast_to(embedding["class_token"] + own, (count, 1, len(own)))
    return jnp.concatenate([first, tokens + table.reshape(side**2, -1)], axis=1)


class VisionTransformer(nn.Module):
    """Normalised images to the class token. A stage is a block; the first has the embedding.

    With `middle_tokens`, the mean patch token after half of the blocks follows the class token.
    It keeps the colour and texture that the later blocks learn to ignore.
    """

    width: int
    depth: int
    dtype: Any = jnp.float32
    middle_tokens: bool = False
    cpu_kernels: bool = False  # outside training; their library must then be loaded

    @nn.compact
    def __call__(self, x: Array, train: bool, start: int = 0, stop: int | None = None) -> Array:
        def part(name: str, new: Any) -> _Params:
            # `param` would trace the initialiser again in every call, to compare shapes.
            has = self.has_variable("params", name)
            return self.get_variable("params", name) if has else self.param(name, new, self.width)

        x, half, middle = x.astype(jnp.float32), self.depth // 2, []
        if self.middle_tokens and start >= half:  # between stages it travels as a last token
            x, middle = x[:, :-1], [x[:, -1:]]
        for stage in range(self.depth)[start:stop]:
            if stage == 0:
                x = _embed(part("embedding", _new_embedding), x)
            block, is_last = part(f"block{stage:02}", _new_block), stage == self.depth - 1
            if self.cpu_kernels and not train:
                x = _kernel_block(block, x, is_last)
            else:
                x = _block(block, x, self.dtype, is_last)
            if self.middle_tokens and stage == half - 1:
                middle = [_standardized(x[:, 1:]).mean(axis=1, keepdims=True)]
        if stop is not None:
            return jnp.concatenate([x, *middle], axis=1)
        norm = part("norm", _new_norm)
        rows = [_standardized(x[:, 0]), *(each[:, 0] for each in middle)]
        return jnp.concatenate([row * norm["scale"] + norm["bias"] for row in rows], axis=1)
