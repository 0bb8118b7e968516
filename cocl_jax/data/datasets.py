"""Opens every set that a config names, and gives each its role."""

import contextlib
import dataclasses
import functools
import logging

import numpy as np
from etils import epath

from cocl_jax.data import holding_out
from cocl_jax.data.holding_out import Known
from cocl_jax.data.image_set import ImageSet, MissingData, is_integer
from cocl_jax.data.pipeline import groups, splits
from cocl_jax.data.sources import class_names, corrections, labels
from cocl_jax.data.sources.corrections import Correction
from cocl_jax.data.sources.names import Sources
from cocl_jax.errors import UserError, some
from cocl_jax.support import buckets, partition

_log = logging.getLogger(__name__)
_BUILT_IN_IMBALANCE = {"cifar10": 100.0, "cifar100": 100.0}
_OUTLIER_SAMPLE, _SPARE_SAMPLE = 30_000, 2000


@dataclasses.dataclass(frozen=True)
class SetSettings:
    """The keys of `config.data` that say which images have which role."""

    sources: Sources
    seed: int
    train: str
    test: str
    calibration: str
    outliers: str
    unlabeled: str
    ood: str
    validation: str
    validation_ood: str
    corrections: str
    groups: str
    imbalance: float | None
    max_outliers: int
    plan: holding_out.Plan

    @functools.cached_property
    def corrected(self) -> dict[str, Correction]:
        return corrections.read(self.corrections, self.sources)

    @property
    def has_outliers(self) -> bool:
        return bool(self.outliers) or any(x.action == "outlier" for x in self.corrected.values())

    @property
    def by_role(self) -> dict[str, str]:
        """The sources that are named, apart from the OOD sets."""
        roles = ["train", "test", "calibration", "outliers", "unlabeled"]
        roles += ["validation", "validation_ood"]
        return {role: vars(self)[role] for role in roles if vars(self)[role]}


def absolute_sources(data: SetSettings) -> dict[str, str]:
    """Values for the keys of `config.data` that mean the same from any working directory."""
    sources = data.sources
    pinned = {role: sources.absolute(source) for role, source in data.by_role.items()}
    ood = (f"{name}={sources.absolute(x)}" for name, x in sources.named(data.ood).items())
    pinned["corrections"] = sources.absolute(data.corrections)
    pinned["class_names"] = sources.absolute(sources.reading.class_names)
    return pinned | {"ood": ",".join(ood), "dir": buckets.absolute(sources.data_dir)}


def _named(images: ImageSet, data: SetSettings, is_training: bool) -> ImageSet:
    """With the names of `data.class_names`. Held-out images may have theirs already."""
    file = data.sources.reading.class_names
    if (
        not file
        or not images.class_names
        or (not is_training and not all(map(is_integer, images.class_names)))
    ):
        return images
    if not buckets.exists(file := data.sources.absolute(file)):
        raise MissingData(f"data.class_names is {file}, which is not there. Check the path.")
    names = class_names.parse(file, epath.Path(file).read_bytes(), images.class_names)
    return images.relabelled([name and names[name] for name in images.classes()])


def _open_parts(data: SetSettings, role: str) -> dict[str, ImageSet]:
    """The source of `role`, by the splits that it gives. With none, it is all that role's."""
    source, sources = (
        data.by_role.get(role, ""),
        dataclasses.replace(data.sources, wants_classes=True),
    )
    images = sources.open(source, "train" if role == "train" else "test")
    images, parts = _named(images, data, role == "train"), {}
    for name in ("train", "calibration", "test") if images.roles is not None else ():
        if part := images.take(np.asarray(images.roles) == name):
            parts[name] = splits.with_own_classes(part)
    if len(parts) < 2 and (images.roles is None or all(images.roles)):
        parts = {role: images}
    sizes = ", ".join(f"{len(part)} {name}" for name, part in parts.items())
    if images.layout:
        _log.info("Read %s as %s: %s images.", source, images.layout, sizes)
    for note in images.notes:
        _log.warning("%s: %s", source, note)
    if others := len(images) - sum(map(len, parts.values())):
        names = some(ref.name for ref in images.take(np.asarray(images.roles) == "").refs)
        _log.warning(
            "%s: %d rows are in no split that we know, and are left out: %s.", source, others, names
        )
    return parts


def _prepared(images: ImageSet, data: SetSettings, role: str, source: str) -> ImageSet:
    sources = data.sources
    if role == "train":  # a correction may give a class to an image that had none
        images = splits.labelled(corrections.to_training(images, data.corrected, sources), source)
    else:
        images = corrections.held_out(splits.labelled(images, source), data.corrected, source)
    if data.groups and role != "validation":
        roots = sources.parts(sources.absolute(source))
        images = groups.by_pattern(images, data.groups, roots, role == "train")
    return images


def _part_for(role: str, parts: dict[str, ImageSet], source: str) -> ImageSet:
    wanted = {"train": ["train"], "test": ["test", "calibration"]}.get(
        role, [role, "calibration", "test"]
    )
    if found := [parts[name] for name in wanted if name in parts]:
        return found[0]
    raise UserError(f"{source} has no {role} split. To use all of it, set data.splits=ignore.")


def open_labelled(data: SetSettings, role: str) -> ImageSet:
    source = data.by_role.get(role, "")
    parts = _open_parts(data, role)
    if role in ("test", "calibration") and source == data.train:  # its other splits have a role
        parts = {name: part for name, part in parts.items() if name == role}
    return _prepared(_part_for(role, parts, source), data, role, source)


def _imbalance(data: SetSettings) -> float | None:
    """That of the long-tailed cut, if one is made."""
    imbalance = data.imbalance or _BUILT_IN_IMBALANCE.get(data.train.split(":")[0])
    return imbalance if imbalance and imbalance > 1 else None


def _open_training(data: SetSettings) -> dict[str, ImageSet]:
    """The training set, and the held-out sets that its source gives and no key does."""
    if not data.train:
        raise UserError("data.train is empty. Give your images: --config.data.train=FOLDER")
    parts, held_out = _open_parts(data, "train"), {}
    for role in sorted(parts.keys() - data.by_role.keys()):
        if parts[role].class_names:
            held_out[role] = _prepared(parts[role], data, role, data.train)
        else:
            _log.warning("The %s split of %s has no classes, and is left out.", role, data.train)
    images = _prepared(_part_for("train", parts, data.train), data, "train", data.train)
    images = splits.without_empty_classes(images)
    splits.warn_of_twins(images.class_names)
    labels.require_classes(images, data.sources.reading, data.train)
    if len(images.class_names) < 2:
        raise UserError(f"{data.train} has one class. Training needs at least two.")
    if imbalance := _imbalance(data):
        images = splits.without_empty_classes(splits.long_tailed(images, imbalance))
    return {"train": images} | held_out


def _open_outliers(data: SetSettings) -> ImageSet:
    outliers = data.sources.open(data.outliers, "train") if data.outliers else ImageSet.of([])
    outliers = splits.at_most(outliers, data.max_outliers or len(outliers), data.seed)
    return corrections.to_outliers(outliers, data.corrected, data.sources)


def outlier_sample(data: SetSettings) -> ImageSet:
    """Enough of the training outliers for a statistic of them."""
    return splits.at_most(_open_outliers(data), _OUTLIER_SAMPLE)


def open_unlabeled(data: SetSettings) -> ImageSet | None:
    """Without the images that a correction has since given a role."""
    if not data.unlabeled:
        return None
    try:
        images = data.sources.open(data.unlabeled, "train")
    except UserError as error:
        raise type(error)(f"data.unlabeled: {error}") from error
    return corrections.without(ImageSet.of(images.refs), data.corrected)


def open_given(data: SetSettings, with_outliers: bool = True) -> dict[str, ImageSet]:
    """The sets that the config names, by role. One message lists all that is missing."""
    optional = [role for role in ("test", "calibration") if role in data.by_role]
    opened: dict[str, ImageSet] = {}
    missing = {}
    for role in ["train", *optional] + ["outliers"] * (with_outliers and data.has_outliers):
        if role != "train" and data.by_role.get(role) == data.train and "train" in missing:
            continue
        try:
            if role == "train":
                opened |= _open_training(data)
            elif role == "outliers":
                opened[role] = _open_outliers(data)
            else:
                opened[role] = open_labelled(data, role)
        except MissingData as error:
            missing[role] = f"  data.{role}: {error}"
    if missing:
        raise MissingData("\n".join(["Data is missing:", *missing.values()]))
    names = opened["train"].class_names
    held_out = [role for role in ("test", "calibration") if role in opened]
    return opened | {
        r: splits.with_classes(opened[r], names, data.by_role.get(r, f"The {r} split"))
        for r in held_out
    }


def open_for_training(data: SetSettings, with_outliers: bool) -> tuple[Known, ImageSet | None]:
    """Test and calibration images that are not given are split off the training images."""
    sets = open_given(data, with_outliers)
    outliers = sets.pop("outliers", None)
    if data.sources.reading.reader < 2:
        return holding_out.by_reader_1(sets, data.plan), outliers
    known = holding_out.hold_out(sets, data.plan)
    if data.plan.trains and not known.calibration:  # or the test images would set the threshold
        spare = _spare(data, known)
        if spare and len(spare) >= holding_out.FEWEST:
            known = dataclasses.replace(known, calibration=spare)
    return known, outliers


def _others(everything: ImageSet, used: ImageSet) -> ImageSet:
    names = {ref.name for ref in used.refs}
    return everything.take(np.array([p.name not in names for p in everything.refs]))


def _spare(data: SetSettings, known: Known) -> ImageSet | None:
    """A sample of the images that the long-tailed cut dropped."""
    if not _imbalance(data):
        return None
    spare = _others(_others(open_labelled(data, "train"), known.train), known.test)
    spare = spare.take(~groups.seen_in(known.train, spare))
    if spare.class_names != known.train.class_names:
        return None
    each = max(1, _SPARE_SAMPLE // len(spare.class_names))
    return spare.take(np.sort(partition.rows_of_each_class(spare.labels, each)))


def validation_known(data: SetSettings, known: Known) -> ImageSet | None:
    """`data.validation`, or else the calibration set."""
    if data.validation:
        names = known.train.class_names
        return splits.with_classes(open_labelled(data, "validation"), names, "data.validation")
    return known.calibration or _spare(data, known)


def validation_unknown(data: SetSettings, has_outliers: bool) -> ImageSet | None:
    """`data.validation_ood`, or else the outliers that `data.max_outliers` left over."""
    sources = data.sources
    if data.validation_ood:
        try:
            images = sources.open(data.validation_ood)
            return images.take(~images.is_known)
        except MissingData as error:
            _log.warning("Validation goes without AUROC: %s", error)
    elif data.outliers:
        with contextlib.suppress(MissingData):  # a method that needs none may have none
            outliers = sources.open(data.outliers, "train")
            return _others(outliers, _open_outliers(data)) if has_outliers else outliers
    return None


def open_ood(data: SetSettings) -> tuple[dict[str, ImageSet], list[str]]:
    """The OOD test sets that are there, and the names of the others."""
    sources, found, missing = data.sources, {}, []
    for name, source in sources.named(data.ood).items():
        try:
            found[name] = corrections.held_out(opened := sources.open(source), data.corrected, name)
        except MissingData as error:
            _log.warning("The OOD set %s is left out: %s", name, error)
            missing.append(name)
            continue
        if (is_named := corrections.now_known(opened, found[name], data.corrected)).any():
            _log.warning(
                "The OOD set %s loses %d more images, from the folders of a class that the "
                "corrections have made known.",
                *(name, is_named.sum()),
            )
            if is_named.all():
                del found[name]
                missing.append(name)
                continue
            found[name] = found[name].take(~is_named)
        if found[name].is_known.all():
            raise UserError(f"Every image of the OOD set {name} has an sc_label. Leave it out.")
    return found, missing
