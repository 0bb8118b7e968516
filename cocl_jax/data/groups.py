"""Which images stay on one side of every split, and which train, set the threshold, and test."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cocl_jax.data import decoding, splits
from cocl_jax.data.audit import near_copies
from cocl_jax.data.image_set import NOTHING, ImageSet, comparable, join
from cocl_jax.data.manifest import Dataset, Manifest, SetSettings
from cocl_jax.errors import UserError, log, some
from cocl_jax.support import partition

FEWEST = 19  # with fewer held-out photos, none can be among the oddest 5%
_LARGEST_SHARE = 0.5


def by_pattern(images: ImageSet, pattern: str, tops: Sequence[str], must_match: bool) -> ImageSet:
    """`pattern` is searched in each path below `tops`: its source, or a list's folder."""
    folders = [*tops, *map(os.path.dirname, tops)]
    roots = "|".join(re.escape(x.replace(os.sep, "/").rstrip("/") + "/") for x in folders)
    try:
        search = re.compile(comparable(pattern)).search
    except re.error as error:
        raise UserError(f"The groups' pattern is not a regular expression ({error}).") from error
    paths = [
        comparable(re.sub(f"^({roots})", "", ref.name.replace(os.sep, "/"))) for ref in images.refs
    ]
    names = [match and match[min(1, match.re.groups)] for match in map(search, paths)]
    if must_match and not any(names):
        raise UserError(f"The groups' pattern matches no path, such as {paths[0]}. Correct it.")
    if missed := [path for path, name in zip(paths, names, strict=True) if not name]:
        message = "The groups' pattern does not match %d paths, so each is a group alone: %s."
        log.warning(message, len(missed), some(missed))
    return images.grouped(names)


def with_photos(sets: Mapping[str, ImageSet], found: near_copies.Found) -> dict[str, ImageSet]:
    """`found` is of the sets' images in order. Groups that share a photo become one."""
    given = join([*sets.values()]).groups
    groups = found.photos if given is None else partition.merged(given, found.photos)
    if given is not None:  # each keeps the number, and so the name, of its first member
        groups = given[np.unique(groups, return_index=True)[1]][groups]
    columns, grouped, start = {"photos": found.photos, "thumbnails": found.thumbnails}, {}, 0
    for role, images in sets.items():
        own: Any = {name: x[start : start + len(images)] for name, x in columns.items()}
        grouped[role] = dataclasses.replace(images, groups=groups[start:][: len(images)], **own)
        start += len(images)
    return grouped


def seen_in(train: ImageSet, images: ImageSet) -> np.ndarray:
    """A mask of the images whose group has training images too."""
    if train.groups is None or images.groups is None:
        return np.zeros(len(images), bool)
    return np.isin(images.groups, train.groups)


def with_seen(train: ImageSet, test: ImageSet) -> ImageSet:
    is_seen = seen_in(train, test)
    return dataclasses.replace(test, is_seen=is_seen) if is_seen.any() else test


def shared_names(first: ImageSet, second: ImageSet) -> list[str]:
    """Of the groups that the user gave."""
    if first.groups is None or second.groups is None:
        return []
    names = dict(second.group_names) | dict(first.group_names)
    return sorted(names[x] for x in np.intersect1d(first.groups, second.groups) if x in names)


def overlap(train: ImageSet, images: ImageSet, role: str) -> str | None:
    """Says which of some held-out images are not new to the training set."""
    if not (is_seen := seen_in(train, images)).any():
        return None
    said = f"{is_seen.sum()} of the {len(images)} {role} images"
    if names := shared_names(train, images):
        return f"{said} share their group with training images: {some(names, 5)}."
    copies = some(ref.name for ref in images.take(is_seen).refs)
    return f"{said} are copies of training images, or shots of the same burst: {copies}."


def require_several(images: ImageSet) -> None:
    """Nothing could be held out without parting a group."""
    if partition.groups_by_class(images.labels, images.groups, len(images.class_names)).max() > 1:
        return
    remedy = " To do without your groups, set data.groups='.*'." if images.group_names else ""
    raise UserError(
        "All the images of each class are one group, one burst or copies of one photo, so none "
        f"can be held out. Add photos from another time or place: at least 19 in all.{remedy}"
    )


def note(images: ImageSet) -> str | None:
    """What a user should know of the training images' groups."""
    counts = images.counts()
    units = partition.groups_by_class(images.labels, images.groups, len(counts))
    if (units == counts).all() or images.groups is None:
        return None
    said = f"The {len(images)} training images form {len(np.unique(images.groups))} groups."
    if alone := np.array(images.class_names)[(units == 1) & (counts > 1)].tolist():
        said += (
            f" All images of {some(alone)} lie in one group, so they train but cannot be held "
            "out, and their threshold is borrowed. Add some from another time or place."
        )
    return said


def _readable_photos(sets: dict[str, ImageSet], decoder: decoding.Decoder) -> dict[str, ImageSet]:
    """With their copies found, and without what cannot be read."""
    found = near_copies.find(join([*sets.values()]), decoder.pixel_rules)
    errors, readable = iter(found.errors), {}
    for role, images in with_photos(sets, found).items():
        own, name = [next(errors) for _ in images.refs], role.replace("train", "training")
        readable[role] = images.take(decoder.readable_rows(images, own, name))
    splits.require_every_class(readable["train"])
    return readable


def _split(train: ImageSet, given: ImageSet, to_test: float, data: SetSettings) -> list[ImageSet]:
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
        parts = splits.stratified(train, [to_test, share], data.seed)
        if parts[1].photo_count() >= lacking or share >= _LARGEST_SHARE:
            return parts
        share = min(max(1.1 * share, lacking / len(train)), _LARGEST_SHARE)


def hold_out(sets: dict[str, ImageSet], data: SetSettings, earlier: Manifest | None) -> Dataset:
    """With an `earlier` manifest, the training images must be the same, and split as they did."""
    test_share = 0 if "test" in sets else data.test_share
    if test_share or data.calibration_share or "calibration" in sets or not data.must_hold_out:
        sets = _readable_photos(sets, data.decoder) if data.find_groups else sets
        require_several(sets["train"])
    train, given, notes = sets["train"], sets.get("calibration", NOTHING), []
    if said := overlap(train, given, "calibration"):
        notes.append(f"{said} They do not set the threshold.")
        given = given.take(~seen_in(train, given))
    if "test" in sets:  # an image that is given as both is a test image
        given = given.take(~np.isin(given.hashes.astype(str), sets["test"].hashes.astype(str)))
    parts = earlier.split(train) if earlier else _split(train, given, test_share, data)
    test, calibration, rest = parts
    if test_share and not test:
        raise UserError("Too few images to hold any out for testing. Add some, or set data.test.")
    split_off = frozenset(ref.name for ref in test.refs + calibration.refs)
    test, unused = (sets["test"], test) if "test" in sets else (test, NOTHING)
    if said := overlap(rest, test, "test"):
        notes.append(said)
    for said in notes:
        log.warning("%s", said)
    held_out = join([x for x in (calibration, given) if x] or [NOTHING])
    test = with_seen(rest, test)
    return Dataset(rest, test, held_out, unused, split_off=split_off, notes=tuple(notes))
