"""`cocl compare`: models on the same test images."""

import dataclasses
import itertools
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cocl_jax.classifier.reopened import Reopened
from cocl_jax.data import contents, datasets, manifest
from cocl_jax.data.image_set import NOTHING, ImageSet, comparable, join
from cocl_jax.errors import UserError, some
from cocl_jax.reports.tables import Table
from cocl_jax.support.python_files import Named

_DRAWS = 1000
_Path = str | os.PathLike[str]


class Outcomes(NamedTuple):
    """What one model made of each image."""

    is_right: np.ndarray
    is_unknown: np.ndarray
    scores: np.ndarray


class Figure(NamedTuple):
    """In percent."""

    value: float
    lead: float  # over the first model
    low: float  # and the next: that lead's 95% interval
    high: float


def _figures(found: Outcomes, known: np.ndarray, unknown: np.ndarray) -> dict[str, np.ndarray]:
    """From (draws, N) weights that add up to 1 over the known images, and over the unknown."""
    figures = {"Accuracy": known @ found.is_right, "Known accepted": known @ ~found.is_unknown}
    if unknown.any():
        order = np.argsort(found.scores)
        below = np.pad(np.cumsum(known[:, order], axis=1), ((0, 0), (1, 0)))
        sides = (np.searchsorted(found.scores[order], found.scores, x) for x in ("left", "right"))
        figures["AUROC"] = (unknown * sum(below[:, x] for x in sides)).sum(axis=1) / 2
        figures["Unknown stopped"] = unknown @ found.is_unknown
    return figures


def paired_bootstrap(
    models: Sequence[Outcomes], labels: np.ndarray, groups: np.ndarray
) -> list[dict[str, Figure]]:
    """A label of -1 marks an unknown image. Rates of known images are class-balanced.

    Each draw weighs the groups at random, alike for every model, as in Rubin's bootstrap.
    """
    rng, is_known = np.random.default_rng(0), labels >= 0
    members = labels[:, None] == np.unique(labels)
    own = np.unique(groups, return_inverse=True)[1]

    def drawn(weights: np.ndarray) -> list[dict[str, np.ndarray]]:
        weights = weights / ((weights @ members) @ members.T)
        known = weights * is_known / len(np.unique(labels[is_known]))
        return [_figures(x, known, weights * ~is_known) for x in models]

    plain = drawn(np.ones((1, len(labels))))
    draws = [drawn(rng.exponential(size=(50, own.max() + 1))[:, own]) for _ in range(_DRAWS // 50)]

    def figure(n: int, key: str) -> Figure:
        leads = np.concatenate([x[n][key] - x[0][key] for x in draws])
        value, ends = plain[n][key][0], np.quantile(leads, [0.025, 0.975])
        return Figure(*(100 * float(x) for x in (value, value - plain[0][key][0], *ends)))

    return [{key: figure(n, key) for key in plain[0]} for n in range(len(models))]


def _images(runs: Sequence[Reopened], test: str, ood: Sequence[str]) -> tuple[ImageSet, int]:
    """The known images and then the unknown, and the number of the first."""
    own = dataclasses.replace(runs[0].settings.sets, test=test, corrections="", groups="")
    stored = (run.test_images() for run in runs if run.manifest)
    known = datasets.open_labelled(own, "test") if test else next(filter(None, stored), None)
    if known is None:
        raise UserError("None of these has test images. Give some as --test=SOURCE.")
    listed = ",".join(ood) or next(filter(None, (run.settings.sets.ood for run in runs)), "")
    sets = datasets.with_ood(manifest.Dataset(NOTHING), dataclasses.replace(own, ood=listed)).ood
    return contents.hashed(join([known, *(x.take(~x.is_known) for x in sets.values())])), len(known)


def _disputed(images: ImageSet, is_known: np.ndarray, runs: Sequence[Reopened]) -> np.ndarray:
    """A mask of the images whose class, or whose folder's, only some of the models have."""
    classes = [{*map(comparable, run.stored.class_names)} for run in runs]
    shared, known_to_any = set.intersection(*classes), set.union(*classes)
    folders = [comparable(os.path.basename(os.path.dirname(x.name))) for x in images.refs]
    is_shared = np.array([comparable(x or "") in shared for x in images.classes()])
    return np.where(is_known, ~is_shared, np.isin(folders, [*known_to_any - shared]))


def _cell(figure: Figure, is_first: bool) -> str:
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
    outcomes = []
    for own in rows:
        each = [(comparable(x.label or ""), x.is_unknown, x.ood_score) for x in own]
        called, *rest = map(np.array, zip(*itertools.compress(each, kept), strict=True))
        outcomes.append(Outcomes(called == truths[kept], *rest))
    labels = np.where(is_known, np.unique(truths, return_inverse=True)[1], -1)[kept]
    groups = np.arange(len(images)) if images.groups is None else images.groups
    found = paired_bootstrap(outcomes, labels, groups[kept])
    notes.append(
        f"After each figure comes its lead over {workdirs[0]}, with the paired 95% interval; a "
        "star marks one that excludes zero. The intervals cover the choice of test images, not the "
        "luck of training. Rates of known images are class-balanced."
    )
    title = f"On the same {(labels >= 0).sum()} known and {(labels < 0).sum()} unknown images (%)"
    cells = [[key, *(_cell(x[key], x is found[0]) for x in found)] for key in found[0]]
    return Table(title, ["", *workdirs], cells, tuple(notes))
