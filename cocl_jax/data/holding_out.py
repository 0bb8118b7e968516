"""Decides which labelled images train, which set the threshold, and which test."""

import dataclasses
import logging

import numpy as np

from cocl_jax.data.audit import near_copies
from cocl_jax.data.image_io import PixelRules
from cocl_jax.data.image_set import ImageSet, join
from cocl_jax.data.pipeline import decoding, groups, splits
from cocl_jax.errors import UserError

_log = logging.getLogger(__name__)
FEWEST = 19  # with fewer held-out photos, none can be among the oddest 5%
_LARGEST_SHARE = 0.5


@dataclasses.dataclass(frozen=True)
class Plan:
    test_share: float
    calibration_share: float
    seed: int
    find_groups: bool
    trains: bool  # or else only a head is fitted, and the training images serve out of fold
    pixel_rules: PixelRules
    max_unreadable: float


@dataclasses.dataclass(frozen=True)
class Known:
    """The labelled images, all numbered by the same classes."""

    train: ImageSet
    test: ImageSet
    calibration: ImageSet | None
    is_split: bool = False  # whether some were split off the training images
    notes: tuple[str, ...] = ()

    @property
    def by_role(self) -> dict[str, ImageSet]:
        sets = {"train": self.train, "test": self.test, "calibration": self.calibration}
        return {role: images for role, images in sets.items() if images}


def by_reader_1(sets: dict[str, ImageSet], plan: Plan) -> Known:
    """The split under `data.reader=1`. It must stay, since weights were trained on it."""
    shares = {"test": plan.test_share, "calibration": plan.calibration_share}
    wanted, train = {role: x for role, x in shares.items() if role not in sets}, sets["train"]
    if any(wanted.values()) and plan.find_groups and train.groups is None:
        found = near_copies.find(train, plan.pixel_rules._replace(span=None), bursts_only=True)
        train = dataclasses.replace(train, groups=found.photos)
    *held_out, train = splits.stratified(train, [*wanted.values()], plan.seed, may_part=True)
    sets = sets | dict(zip(wanted, held_out, strict=True))
    return Known(train, sets["test"], sets["calibration"] or None, any(held_out))


def _readable_photos(sets: dict[str, ImageSet], plan: Plan) -> dict[str, ImageSet]:
    """With their copies found, and without what cannot be read."""
    found, readable = near_copies.find(join([*sets.values()]), plan.pixel_rules), {}
    errors = iter(found.errors)
    for role, images in groups.with_photos(sets, found).items():
        own, name = [next(errors) for _ in images.refs], role.replace("train", "training")
        readable[role] = images.take(decoding.readable_rows(images, own, name, plan.max_unreadable))
    splits.require_every_class(readable["train"])
    return readable


def _split(train: ImageSet, shares: list[float], seed: int, fewest: int) -> list[ImageSet]:
    """The test, calibration and training parts. The second grows until it has `fewest` photos."""
    test_share, share = shares
    while True:
        parts = splits.stratified(train, [test_share, share], seed)
        if parts[1].photo_count() >= fewest or share >= _LARGEST_SHARE:
            return parts
        share = min(max(1.1 * share, fewest / len(train)), _LARGEST_SHARE)


def hold_out(sets: dict[str, ImageSet], plan: Plan) -> Known:
    """What the user holds out adds to what we would, unless it is enough by itself."""
    test_share = plan.test_share * ("test" not in sets)
    calibrates = bool(plan.calibration_share) or "calibration" in sets
    if plan.find_groups and (test_share or calibrates or not plan.trains):
        sets = _readable_photos(sets, plan)
    train, notes = sets["train"], []
    if test_share or calibrates or not plan.trains:
        groups.require_several(train)
    given = sets.get("calibration", train.take(np.arange(0)))
    if overlap := groups.overlap(train, given, "calibration"):
        notes.append(f"{overlap} They do not set the threshold.")
        given = given.take(~groups.seen_in(train, given))
    fewest = max(0, FEWEST - given.photo_count()) * (plan.trains and calibrates)
    share = plan.calibration_share * (
        fewest > 0 or len(given) < plan.calibration_share * len(train)
    )
    test, calibration, rest = _split(train, [test_share, share], plan.seed, fewest)
    is_split = len(rest) < len(train)
    if test_share and not test:
        raise UserError("Too few images to hold any out for testing. Add some, or set data.test.")
    test = sets.get("test", test)
    if overlap := groups.overlap(rest, test, "test"):
        notes.append(overlap)
        test = dataclasses.replace(test, is_seen=groups.seen_in(rest, test))
    for note in notes:
        _log.warning("%s", note)
    parts = [x for x in (calibration, given) if x]
    return Known(rest, test, join(parts) if parts else None, is_split, tuple(notes))
