"""The vision transformer of ViT, DINOv2 and SigLIP, at any multiple of its patch size."""

import functools
from typing import Any, Literal, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from PIL import Image

from cocl_jax.encoders import adapters
from cocl_jax.encoders.kernels import library

_Params = dict[str, Any]
Fused = Literal["cudnn", "xla"] | None  # an implementation of `jax.nn.dot_product_attention`


class Variant(NamedTuple):
    """The defaults are DINOv2's."""

    width: int
    depth: int
    heads: int
    hidden: int  # the width inside each block's MLP
    patch: int = 14
    grid: int = 37  # the side of the stored table of positions
    activation: str = "gelu"  # or "gelu_tanh" or "swiglu"
    epsilon: float = 1e-6
    registers: int = 0
    pools: bool = False  # by attention, as SigLIP does, in place of a class token
    antialias: bool = False  # when the table of positions is resized

    @property
    def suits_kernels(self) -> bool:
        # The two forms of GELU differ by under 5e-4, which bfloat16's rounding exceeds.
        block = 64 * self.heads, self.hidden, self.activation.removesuffix("_tanh"), self.epsilon
        return block == (self.width, 4 * self.width, "gelu", 1e-6)

    @property
    def suits_cudnn(self) -> bool:
        return self.width // self.heads in range(8, 129, 8)


def bicubic_matrix(source: int, target: int, antialias: bool = False) -> np.ndarray:
    """Resizes one axis as PyTorch's `interpolate` does. JAX's bicubic kernel is another."""
    if antialias:  # then PyTorch does as Pillow does
        identity = Image.fromarray(np.eye(source, dtype=np.float32))
        return np.asarray(identity.resize((source, target), Image.Resampling.BICUBIC))
    centres = (np.arange(target) + 0.5) * source / target - 0.5
    taps = np.floor(centres)[:, None] + np.arange(-1, 3)
    d, a = np.abs(centres[:, None] - taps), -0.75
    weights = np.where(d <= 1, ((a + 2) * d - a - 3) * d**2 + 1, a * (((d - 5) * d + 8) * d - 4))
    matrix = np.zeros((target, source), np.float32)
    np.add.at(matrix, (np.arange(target)[:, None], taps.clip(0, source - 1).astype(int)), weights)
    return matrix


def _product(x: Array, y: Array, dtype: Any) -> Array:
    """Only the factors are rounded to `dtype`. Sums, and all between the products, are float32."""
    precision = None if dtype == jnp.float32 else jax.lax.Precision.DEFAULT
    x, y = x.astype(dtype), y.astype(dtype)
    return jnp.matmul(x, y, precision=precision, preferred_element_type=jnp.float32)


def _dense(layer: _Params, x: Array, dtype: Any) -> Array:
    rows, kernel = x.reshape(-1, x.shape[-1]), layer["kernel"]
    if own := [layer[name] for name in adapters.NAMES if name in layer]:
        rows = adapters.product(rows.astype(dtype), kernel, *own)
    else:
        rows = _product(rows, kernel, dtype)
    return (rows + layer["bias"]).reshape(*x.shape[:-1], len(layer["bias"]))


def _standardized(x: Array, epsilon: float) -> Array:
    x = x - x.mean(axis=-1, keepdims=True)
    return x * jax.lax.rsqrt(jnp.square(x).mean(axis=-1, keepdims=True) + epsilon)


def _norm(layer: _Params, x: Array, variant: Variant) -> Array:
    return _standardized(x, variant.epsilon) * layer["scale"] + layer["bias"]


def _attention(
    block: _Params, asking: Array, x: Array, variant: Variant, dtype: Any, fused: Fused = None
) -> Array:
    head_width = variant.width // variant.heads

    def heads(name: str, y: Array) -> Array:
        return _dense(block[name], y, dtype).reshape(*y.shape[:2], variant.heads, head_width)

    query, keys, values = heads("query", asking), heads("key", x), heads("value", x)
    # Softmax ignores what all keys share, and that is so large that it would round the rest away.
    keys = keys - keys[:, 1:2]
    if fused and asking.shape[1] > 1:  # the matrix of weights then never reaches memory
        rounded = (y.astype(dtype) for y in (query, keys, values))
        y = jax.nn.dot_product_attention(*rounded, implementation=fused)
    else:
        query, keys, values = (y.swapaxes(1, 2) for y in (query, keys, values))
        logits = _product(query * head_width**-0.5, keys.swapaxes(2, 3), dtype)
        weights = jnp.exp(logits - jax.lax.stop_gradient(logits.max(axis=-1, keepdims=True)))
        y = (_product(weights, values, dtype) / weights.sum(axis=-1, keepdims=True)).swapaxes(1, 2)
    return _dense(block["output"], y.reshape(asking.shape), dtype)


def _mlp(block: _Params, x: Array, variant: Variant, dtype: Any) -> Array:
    y = _dense(block["fc1"], _norm(block["norm2"], x, variant), dtype)
    if variant.activation == "swiglu":
        gate, y = y[..., : variant.hidden], y[..., variant.hidden :]
        y = gate * jax.lax.logistic(gate) * y
    elif variant.activation == "gelu_tanh":
        y = y * (1 + jnp.tanh((2 / np.pi) ** 0.5 * (y + 0.044715 * y * y * y))) / 2
    else:
        y = y * (1 + jax.lax.erf(y * 0.5**0.5)) / 2
    return _dense(block["fc2"], y, dtype)


# Under `jit`, so that twelve blocks are traced as one.
@functools.partial(jax.jit, static_argnames=("variant", "dtype", "is_last", "fused"))
def _block(
    block: _Params, x: Array, variant: Variant, dtype: Any, is_last: bool, fused: Fused = None
) -> Array:
    """(N, tokens, width). With `is_last` it computes only the class token."""
    y = _norm(block["norm1"], x, variant)
    x, asking = (x[:, :1], y[:, :1]) if is_last else (x, y)
    x = x + block["gain1"] * _attention(block, asking, y, variant, dtype, fused)
    return x + block["gain2"] * _mlp(block, x, variant, dtype)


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


def _new_norm(_: Array, variant: Variant) -> _Params:
    return {"scale": jnp.ones(variant.width), "bias": jnp.zeros(variant.width)}


def _new_layers(key: Array, variant: Variant) -> _Params:
    width, hidden = variant.width, variant.hidden
    shapes = dict.fromkeys(("query", "key", "value", "output"), (width, width))
    shapes |= {"fc1": (width, hidden * (1 + (variant.activation == "swiglu")))}
    shapes |= {"fc2": (hidden, width)}
    keys = jax.random.split(key, len(shapes))
    layers = {name: _new_dense(keys[n], *shapes[name]) for n, name in enumerate(shapes)}
    return layers | {"norm2": _new_norm(key, variant)}


def _new_block(key: Array, variant: Variant) -> _Params:
    gains = {f"gain{n}": jnp.ones(variant.width) for n in (1, 2)}
    return _new_layers(key, variant) | gains | {"norm1": _new_norm(key, variant)}


def _new_embedding(key: Array, variant: Variant) -> _Params:
    (first, second), width = jax.random.split(key), variant.width
    positions = 0.02 * jax.random.normal(second, (variant.grid**2 + (not variant.pools), width))
    found = {"patches": _new_dense(first, 3 * variant.patch**2, width), "positions": positions}
    found |= {} if variant.pools else {"class_token": jnp.zeros(width)}
    found |= {"registers": jnp.zeros((variant.registers, width))} if variant.registers else {}
    return found


def _embed(embedding: _Params, images: Array, variant: Variant) -> Array:
    """Always in float32: bfloat16 would lose the faint texture of a bright image."""
    patch, grid, positions = variant.patch, variant.grid, embedding["positions"]
    count, side = images.shape[0], images.shape[1] // patch
    patches = images[:, : side * patch, : side * patch].reshape(count, side, patch, side, 3 * patch)
    patches = patches.swapaxes(2, 3).reshape(count, side**2, 3 * patch**2)
    table = positions[-(grid**2) :].reshape(grid, grid, -1)
    resize = bicubic_matrix(grid, side, variant.antialias)
    table = jnp.einsum("xw,ywc->yxc", resize, jnp.einsum("yh,hwc->ywc", resize, table))
    tokens = _dense(embedding["patches"], patches, jnp.float32) + table.reshape(side**2, -1)
    extra = [] if variant.pools else [embedding["class_token"] + positions[:1]]
    extra += [embedding["registers"]] if variant.registers else []
    return jnp.concatenate([*(jnp.broadcast_to(x, (count, *x.shape)) for x in extra), tokens], 1)


class VisionTransformer(nn.Module):
    """Normalised images to one feature vector each. A stage is a block; the first also embeds.

    With `middle_tokens`, the mean patch token after half of the blocks follows that vector. It
    keeps the colour and texture that the later blocks learn to ignore.
    """

    variant: Variant
    dtype: Any = jnp.float32
    middle_tokens: bool = False
    cpu_kernels: bool = False  # outside training; their library must then be loaded
    size: int = 0  # if set, images are first resized to it
    fused: Fused = None

    @nn.compact
    def __call__(
        self, x: Array, train: bool, start: int = 0, stop: int | None = None, patches: bool = False
    ) -> Array:
        """With `patches`, it gives each patch's features instead, as (N, rows * columns, width)."""

        def part(name: str, new: Any) -> _Params:
            # `param` would trace the initialiser again in every call, to compare shapes.
            has = self.has_variable("params", name)
            return self.get_variable("params", name) if has else self.param(name, new, variant)

        variant = self.variant
        x, half, middle = x.astype(jnp.float32), variant.depth // 2, []
        first_patch = variant.registers + (not variant.pools)
        if self.middle_tokens and start >= half:  # between stages it travels as a last token
            x, middle = x[:, :-1], [x[:, -1:]]
        for stage in range(variant.depth)[start:stop]:
            if stage == 0:
                if self.size not in (0, x.shape[1]):
                    resize = bicubic_matrix(x.shape[1], self.size, antialias=True)
                    x = (resize @ (x.transpose(0, 3, 1, 2) @ resize.T)).transpose(0, 2, 3, 1)
                x = _embed(part("embedding", _new_embedding), x, variant)
            block = part(f"block{stage:02}", _new_block)
            is_last = stage == variant.depth - 1 and not (variant.pools or patches)
            if self.cpu_kernels and not train and "adapter_up" not in block["fc1"]:
                x = _kernel_block(block, x, is_last)
            else:
                x = _block(block, x, variant, self.dtype, is_last, self.fused)
            if self.middle_tokens and stage == half - 1:
                middle = [_standardized(x[:, first_patch:], variant.epsilon).mean(1, keepdims=True)]
        if stop is not None and patches:
            return _standardized(x[:, first_patch:], variant.epsilon)
        if stop is not None:
            return jnp.concatenate([x, *middle], axis=1)
        x = _norm(norm := part("norm", _new_norm), x, variant)
        if patches:
            return x[:, first_patch:]
        if variant.pools:
            head = part("head", lambda key, v: _new_layers(key, v) | {"probe": jnp.zeros(v.width)})
            probe = jnp.broadcast_to(head["probe"], (x.shape[0], 1, variant.width))
            x = _attention(head, probe, x, variant, self.dtype)
            x = x + _mlp(head, x, variant, self.dtype)
        rows = [x[:, 0], *(each[:, 0] * norm["scale"] + norm["bias"] for each in middle)]
        return jnp.concatenate(rows, axis=1)
