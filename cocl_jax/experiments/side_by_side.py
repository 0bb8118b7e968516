"""`cocl compare`: models on the same test images."""

import dataclasses
import itertools
import os
from collections.abc import Sequence

import numpy as np

from cocl_jax.classifier.model import Prediction
from cocl_jax.classifier.reopened import Reopened
from cocl_jax.data import contents, datasets
from cocl_jax.data.image_set import NOTHING, ImageSet, comparable, join
from cocl_jax.data.manifest import Dataset
from cocl_jax.errors import UserError, some
from cocl_jax.evaluation import pairing
from cocl_jax.reports.tables import Table
from cocl_jax.runs.trust import Named

_Path = str | os.PathLike[str]
_TITLES = {
    "accuracy": "Accuracy",
    "accepted": "Known accepted",
    "auroc": "AUROC",
    "rejected": "Unknown stopped",
}


def _images(runs: Sequence[Reopened], test: str, ood: Sequence[str]) -> tuple[ImageSet, int]:
    """The known images and then the unknown, and the number of the first."""
    own = dataclasses.replace(runs[0].settings.sets, test=test, corrections="", groups="")
    stored = (run.test_images() for run in runs if run.manifest)
    known = datasets.open_labelled(own, "test") if test else next(filter(None, stored), None)
    if known is None:
        raise UserError("None of these has test images. Give some as --test=SOURCE.")
    listed = ",".join(ood) or next(filter(None, (run.settings.sets.ood for run in runs)), "")
    sets = datasets.with_ood(Dataset(NOTHING), dataclasses.replace(own, ood=listed)).ood
    return contents.hashed(join([known, *(x.take(~x.is_known) for x in sets.values())])), len(known)


def _disputed(images: ImageSet, is_known: np.ndarray, runs: Sequence[Reopened]) -> np.ndarray:
    """A mask of the images whose class, or whose folder's, only some of the models have."""
    classes = [{*map(comparable, run.stored.class_names)} for run in runs]
    shared, known_to_any = set.intersection(*classes), set.union(*classes)
    folders = [comparable(os.path.basename(os.path.dirname(x.name))) for x in images.refs]
    is_shared = np.array([comparable(x or "") in shared for x in images.classes()])
    return np.where(is_known, ~is_shared, np.isin(folders, [*known_to_any - shared]))


def _outcomes(rows: list[Prediction], truths: np.ndarray) -> pairing.Outcomes:
    is_right = np.array([comparable(x.label or "") for x in rows], object) == truths
    is_unknown, scores = zip(*((x.is_unknown, x.ood_score) for x in rows), strict=True)
    return pairing.Outcomes(is_right, np.array(is_unknown), np.array(scores))


def _cell(figure: pairing.Figure, is_first: bool) -> str:
    if is_first:
        return f"{figure.value:.1f}"
    mark = " *" if figure.low > 0 or figure.high < 0 else ""
    interval = f"({figure.low:+.1f} to {figure.high:+.1f})"
    return f"{figure.value:.1f}, {figure.lead:+z.1f} {interval}{mark}"


def compare(
    runs: Sequence[_Path],
    *,
    test: _Path | None = None,
    ood: _Path | Sequence[_Path] = (),
    method_file: Named = None,
) -> Table:
    """Does what `cocl compare` does.

    Args:
        runs: two or more run folders or saved models.
        test: labelled images. By default, the first test set that a run has.
        ood: one or more sources of unknown images. By default, the first that a run has.
        method_file: as in `Classifier.load`.

    Returns:
        A table with a `header` and `rows` of text. Its `as_text()` is what the command prints.
    """
    unknown = [ood] if isinstance(ood, str | os.PathLike) else ood
    workdirs, sources = ([os.fspath(x) for x in paths] for paths in (runs, unknown))
    if len(workdirs) < 2:
        raise UserError("Name at least two runs or saved models, as in `cocl compare a b`.")
    opened = [Reopened.open(x, {}, method_file) for x in workdirs]
    images, count = _images(opened, os.fspath(test or ""), sources)
    is_known, notes = np.arange(len(images)) < count, []
    rows = [run.own_model.predict(images.refs) for run in opened]
    reasons = {
        "one of the models was fitted on them": [x.own_model.has_learnt(images) for x in opened],
        "not every model has their class": [_disputed(images, is_known, opened)],
        "they cannot be read": [[bool(x.error) for x in own] for own in rows],
    }
    kept = np.ones(len(images), bool)
    for reason, masks in reasons.items():
        if (mask := np.any(masks, axis=0)).any():  # type: ignore[call-overload]
            names = some(os.path.basename(ref.name) for ref in images.take(mask).refs)
            notes.append(f"{mask.sum()} images are left out, since {reason}: {names}.")
            kept &= ~mask
    if (kept & is_known).sum() < 10:
        raise UserError(f"Under ten test images are left. {' '.join(notes)} Give --test=SOURCE.")
    truths = np.array([comparable(x or "") for x in images.classes()], object)
    outcomes = [_outcomes([*itertools.compress(x, kept)], truths[kept]) for x in rows]
    labels = np.where(is_known, np.unique(truths, return_inverse=True)[1], -1)[kept]
    groups = np.arange(len(images)) if images.groups is None else images.groups
    found = pairing.compare(outcomes, labels, groups[kept])
    notes.append(
        f"After each figure comes its lead over {workdirs[0]}, with the paired 95% interval; a "
        "star marks one that excludes zero. The intervals cover the choice of test images, not the "
        "luck of training. Rates of known images are class-balanced."
    )
    title = f"On the same {(labels >= 0).sum()} known and {(labels < 0).sum()} unknown images (%)"
    cells = [[_TITLES[key], *(_cell(x[key], x is found[0]) for x in found)] for key in found[0]]
    return Table(title, ["", *workdirs], cells, tuple(notes))
