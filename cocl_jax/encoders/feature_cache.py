"""Features on this user's disk, by the image's content and by what computed them."""

import dataclasses
import hashlib
import importlib.metadata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import jax
import numpy as np

from cocl_jax.data import contents, decoding, image_set
from cocl_jax.encoders import backbones
from cocl_jax.encoders.backbones.base import ModelSettings, Variables
from cocl_jax.support import cache, checksums, compiling, python_files

_PACKAGE = Path(__file__).parents[1]
# All of our code that lies between a file's bytes and its features.
_SOURCES = ("data/image_io.py", "data/bands.py", "data/boxes.py")
_SOURCES += ("classifier/extractor.py", "encoders/**/*.*", "support/compiling.py")  # type: ignore[assignment]
_LIBRARIES = ("pillow", "jaxlib")


def open_store() -> cache.Store:
    return cache.Store("features", cache.megabytes("COCL_FEATURE_CACHE_MEGABYTES", 2048))


def identity(model: ModelSettings, variables: Variables) -> str:
    """Changes with anything that changes the features of some pixels."""
    files = sorted(x for pattern in _SOURCES for x in _PACKAGE.glob(pattern) if x.suffix != ".pyc")
    files += [own[0]] if (own := python_files.split(model.name)) else []
    code = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    backbone, platform = backbones.of(model), jax.default_backend()
    network = dataclasses.replace(model, chosen="", pretrained="", frozen_stages=0, classifier="")
    weights = checksums.of({name: x["backbone"] for name, x in variables.items()})
    arithmetic = platform, compiling.product_dtype(model.dtype, platform)
    versions = [*map(importlib.metadata.version, _LIBRARIES)]
    return ascii((code, versions, network, weights, backbone.mean, backbone.std, arithmetic))


def features(
    refs: Sequence[image_set.ImageRef],
    decoder: decoding.Decoder,
    computations: Mapping[str, Callable[[np.ndarray], np.ndarray]],
    batch_size: int,
) -> list[list[np.ndarray] | str]:
    """For each image, the features from each computation, or why it cannot be read.

    The computations go by their identities. An image is decoded once for all of them.
    """
    rules = decoder.size, decoder.rule, decoder.interpolation, decoder.pixel_rules
    salts = [hashlib.sha256(repr((x, *rules)).encode()).digest() for x in computations]

    def keys_of(ref: image_set.ImageRef, md5: str) -> tuple[bytes, ...] | str:
        # An array's MD5 says nothing of its shape, so its pixels stand for it.
        is_file = md5 and not isinstance(ref.store, image_set.InMemory)
        own = md5.encode() if is_file else decoding.attempt(ref, decoder.resized)
        if isinstance(own, str):
            return own
        return tuple(hashlib.sha256(salt + bytes(own)).digest() for salt in salts)

    pairs = [*zip(refs, contents.hashes(refs), strict=True)]
    keys = decoding.in_threads(lambda pair: keys_of(*pair), pairs, decoder.threads)
    readable = {own: ref for own, ref in zip(keys, refs, strict=True) if not isinstance(own, str)}
    store, errors = open_store(), dict[tuple[bytes, ...], str]()
    stored = store.get([key for own in readable for key in own])
    found = {key: np.frombuffer(x, np.float32) for key, x in stored.items()}
    new = {own: ref for own, ref in readable.items() if not all(key in found for key in own)}
    order = iter(new)
    for batch in decoder.batches(new.values(), batch_size):
        owners = [next(order) for _ in batch.names]
        errors |= {own: x for own, x in zip(owners, batch.errors, strict=True) if x}
        for n, compute in enumerate(computations.values()):
            rows = [r for r, own in enumerate(owners) if own[n] not in found and own not in errors]
            computed = zip(rows, compute(batch.pixels[rows]) if rows else (), strict=True)
            found |= (results := {owners[row][n]: x for row, x in computed})
            store.put({key: x.tobytes() for key, x in results.items()})
    return [x if isinstance(x, str) else errors.get(x) or [found[key] for key in x] for x in keys]
