"""Checksums of arrays. They find damage and tell models apart, but do not stop forgery."""

from typing import Any

import jax
import numpy as np
import xxhash


def of(tree: Any) -> str:
    digest = xxhash.xxh3_128()
    for path, leaf in jax.tree.leaves_with_path(tree):
        x = np.asarray(leaf, order="C")
        digest.update(ascii((jax.tree_util.keystr(path), x.dtype.name, x.shape)).encode())
        digest.update(x.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
