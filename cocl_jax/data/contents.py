"""Knows images by their content. Each file is hashed once, until it changes."""

import hashlib
from collections.abc import Sequence

from cocl_jax.data.boxes import Cropped
from cocl_jax.data.image_io import Raw
from cocl_jax.data.image_set import Files, ImageRef, ImageSet
from cocl_jax.data.pipeline import decoding
from cocl_jax.support import buckets, cache, progress

_MEGABYTES = 512  # some four million files
_AT_ONCE = 4096


def _version(ref: ImageRef) -> bytes | None:
    try:
        return hashlib.sha256(ascii(ref.store.version(ref.key)).encode()).digest()[:16]  # type: ignore[attr-defined]
    except (AttributeError, OSError):  # it is no file, or it is gone
        return None


def _hashed(raw: Raw) -> bytes:
    if isinstance(raw, Cropped):
        raw = _hashed(raw.whole) + raw.box.fragment.encode()
    content = raw if isinstance(raw, bytes) else raw.tobytes()
    return hashlib.md5(content, usedforsecurity=False).digest()


def _md5(ref: ImageRef) -> bytes | str:
    """MD5, since a bucket's listing gives that without a download."""
    is_listed = isinstance(ref.store, Files) and buckets.is_remote(ref.key)
    if is_listed and (entry := ref.store.entry(ref.key)) and entry.md5:  # type: ignore[attr-defined]
        return entry.md5
    return decoding.attempt(ref, _hashed)


def digests(refs: Sequence[ImageRef]) -> list[bytes | None]:
    """None for an image that cannot be read, or that is not in a file or a tar of its own."""
    store, versions = cache.Store("digests", _MEGABYTES), [*map(_version, refs)]
    if not any(versions):
        return [None] * len(refs)
    known = store.get([x for x in versions if x])
    new = {x: ref for x, ref in zip(versions, refs, strict=True) if x and x not in known}
    found = zip(new, decoding.each(_md5, [*new.values()]), strict=True)
    hashed = {version: x for version, x in found if isinstance(x, bytes)}
    if hashed:
        store.put(hashed)
    known |= hashed
    return [known.get(x) if x else None for x in versions]


def identities(refs: Sequence[ImageRef]) -> list[str]:
    """Each image's MD5 as text, wherever it lies. Empty if it cannot be read."""
    found = (x or _md5(ref) for ref, x in zip(refs, digests(refs), strict=True))
    return [x.hex() if isinstance(x, bytes) else "" for x in found]


def fingerprint(images: ImageSet) -> str:
    """Of the images' order, classes and bytes."""
    whole = hashlib.sha256(repr(images.class_names).encode() + images.labels.tobytes())
    with progress.bar("Checking the files", len(images)) as bar:
        for start in range(0, len(images), _AT_ONCE):
            refs = images.refs[start : start + _AT_ONCE]
            for ref, digest in zip(refs, digests(refs), strict=True):
                whole.update(digest or repr(ref.store.stamp(ref.key)).encode())
            bar.update(len(refs))
    return whole.hexdigest()[:32]


def fingerprints(role: str, images: ImageSet) -> dict[str, str]:
    return {role: images.fingerprint(), f"{role} content": fingerprint(images)}


def are_same(stored: dict[str, str], found: dict[str, str], role: str) -> bool:
    """By content if that was stored, or else by names and sizes."""
    key = f"{role} content" if f"{role} content" in stored else role
    return stored.get(key) == found.get(key)
