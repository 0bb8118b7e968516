"""Decides which labelled images train, which set the threshold, and which test."""

import logging

import numpy as np

from cocl_jax.data import decoding, groups, splits
from cocl_jax.data.audit import near_copies
from cocl_jax.data.image_set import NOTHING, ImageSet, join
from cocl_jax.data.manifest import Dataset, Manifest
from cocl_jax.data.set_settings import SetSettings
from cocl_jax.errors import UserError

_log = logging.getLogger(__name__)
FEWEST = 19  # with fewer held-out photos, none can be among the oddest 5%
_LARGEST_SHARE = 0.5


def _readable_photos(sets: dict[str, ImageSet], decoder: decoding.Decoder) -> dict[str, ImageSet]:
    """With their copies found, and without what cannot be read."""
    found = near_copies.find(join([*sets.values()]), decoder.pixel_rules)
    errors, readable = iter(found.errors), {}
    for role, images in groups.with_photos(sets, found).items():
        own, name = [next(errors) for _ in images.refs], role.replace("train", "training")
        readable[role] = images.take(decoder.readable_rows(images, own, name))
    splits.require_every_class(readable["train"])
    return readable


def _split(
    train: ImageSet, given: ImageSet, test_share: float, data: SetSettings
) -> list[ImageSet]:
    """The test, calibration and training parts.

    The second adds to the calibration images that are `given`, unless those are enough. It grows
    until there are enough photos to set a threshold by.
    """
    share, lacking = data.calibration_share, 0
    if data.must_hold_out and (share or given):
        lacking = max(0, FEWEST - given.photo_count())
    if not lacking and len(given) >= share * len(train):
        share = 0
    while True:
        parts = splits.stratified(train, [test_share, share], data.seed)
        if parts[1].photo_count() >= lacking or share >= _LARGEST_SHARE:
            return parts
        share = min(max(1.1 * share, lacking / len(train)), _LARGEST_SHARE)


def hold_out(sets: dict[str, ImageSet], data: SetSettings, earlier: Manifest | None) -> Dataset:
    """With an `earlier` manifest, the training images must be the same, and split as they did."""
    test_share = 0 if "test" in sets else data.test_share
    if test_share or data.calibration_share or "calibration" in sets or not data.must_hold_out:
        sets = _readable_photos(sets, data.decoder) if data.find_groups else sets
        groups.require_several(sets["train"])
    train, given, notes = sets["train"], sets.get("calibration", NOTHING), []
    if overlap := groups.overlap(train, given, "calibration"):
        notes.append(f"{overlap} They do not set the threshold.")
        given = given.take(~groups.seen_in(train, given))
    if "test" in sets:  # an image that is given as both is a test image
        given = given.take(~np.isin(given.hashes.astype(str), sets["test"].hashes.astype(str)))
    parts = earlier.split(train) if earlier else _split(train, given, test_share, data)
    test, calibration, rest = parts
    if test_share and not test:
        raise UserError("Too few images to hold any out for testing. Add some, or set data.test.")
    split_off = frozenset(ref.name for ref in test.refs + calibration.refs)
    test, unused = (sets["test"], test) if "test" in sets else (test, NOTHING)
    if overlap := groups.overlap(rest, test, "test"):
        notes.append(overlap)
    for note in notes:
        _log.warning("%s", note)
    held_out = join([x for x in (calibration, given) if x] or [NOTHING])
    test = groups.with_seen(rest, test)
    return Dataset(rest, test, held_out, unused, split_off=split_off, notes=tuple(notes))
