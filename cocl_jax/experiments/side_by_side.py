"""`cocl compare`: models on the same test images."""

import dataclasses
import os
from collections.abc import Sequence

import numpy as np

from cocl_jax.classifier.classifier import Classifier
from cocl_jax.data import contents, datasets
from cocl_jax.data.image_set import ImageSet, comparable, join
from cocl_jax.errors import UserError, some
from cocl_jax.evaluation import pairing
from cocl_jax.evaluation.sets import reopen
from cocl_jax.reports.tables import Table
from cocl_jax.runs.folder import Run
from cocl_jax.runs.trust import Named

_Path = str | os.PathLike[str]
_TITLES = {
    "accuracy": "Accuracy",
    "accepted": "Known accepted",
    "auroc": "AUROC",
    "rejected": "Unknown stopped",
}


def _images(runs: Sequence[Run], test: str | None, ood: Sequence[str]) -> tuple[ImageSet, int]:
    """The known images and then the unknown, and the number of the first."""
    own = [run.settings.sets for run in runs]
    if test:
        given = dataclasses.replace(own[0], test=test, corrections="", groups="")
        known = datasets.open_labelled(given, "test")
    else:
        tests = (reopen(run, x, False).test for run, x in zip(runs, own, strict=True) if x.train)
        if (known := next(filter(None, tests), None)) is None:  # type: ignore[assignment]
            raise UserError("None of these has test images. Give some as --test=SOURCE.")
    listed = ",".join(ood) or next((x.ood for x in own if x.ood), "")
    sets = datasets.open_ood(dataclasses.replace(own[0], ood=listed, corrections=""))[0]
    return join([known, *(x.take(~x.is_known) for x in sets.values())]), len(known)


def _learnt(run: Run) -> set[str]:
    """The content of each image that the run was fitted on."""
    if not (data := run.settings.sets).train:
        return set()
    known, _ = datasets.open_for_training(data, with_outliers=False)
    sets = [known.train, known.calibration, datasets.open_unlabeled(data)]
    sets += [datasets.outlier_sample(data)] if data.has_outliers else []
    return {x for images in sets if images for x in contents.identities(images.refs)} - {""}


def _cell(figure: pairing.Figure, is_first: bool) -> str:
    if is_first:
        return f"{figure.value:.1f}"
    mark = " *" * (figure.low > 0 or figure.high < 0)
    return (
        f"{figure.value:.1f}, {figure.lead:+z.1f} ({figure.low:+.1f} to {figure.high:+.1f}){mark}"
    )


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
    return _compared(workdirs, os.fspath(test) if test else None, sources, method_file)


def _compared(workdirs: list[str], test: str | None, ood: list[str], method_file: Named) -> Table:
    if len(workdirs) < 2:
        raise UserError("Name at least two runs or saved models, as in `cocl compare a b`.")
    runs = [Run.open(x, method_file) for x in workdirs]
    (images, count), notes = _images(runs, test, ood), []
    is_known, learnt = np.arange(len(images)) < count, set()
    for workdir, run in zip(workdirs, runs, strict=True):
        try:
            learnt |= _learnt(run)
        except UserError:
            notes.append(f"The images of {workdir} are gone. Make sure that none is tested here.")
    is_learnt = np.array([x in learnt for x in contents.identities(images.refs)])
    truths = np.array([comparable(x or "") for x in images.classes()], object)
    folders = [comparable(os.path.basename(os.path.dirname(x.name))) for x in images.refs]
    classes = [{*map(comparable, run.class_names)} for run in runs]
    disputed = set.union(*classes) - set.intersection(*classes)
    is_disputed = np.where(is_known, ~np.isin(truths, [*set.intersection(*classes)]), False)
    is_disputed |= ~is_known & np.isin(folders, [*disputed])
    rows = [Classifier.load(x, method_file).predict(images.refs) for x in workdirs]
    columns = [[*zip(*x, strict=True)] for x in rows]
    is_unreadable = np.array([x[5] for x in columns], bool).sum(axis=0) > 0
    reasons = {
        "one of the models was fitted on them": is_learnt,
        "not every model has their class": is_disputed,
        "they cannot be read": is_unreadable,
    }
    for reason, mask in reasons.items():
        names = some(os.path.basename(ref.name) for ref in images.take(mask).refs)
        notes += [f"{mask.sum()} images are left out, since {reason}: {names}."] * bool(mask.any())
    kept = ~(is_learnt | is_disputed | is_unreadable)
    if (kept & is_known).sum() < 10:
        raise UserError(f"Under ten test images are left. {' '.join(notes)} Give --test=SOURCE.")
    outcomes = [
        pairing.Outcomes(
            np.array([comparable(name or "") for name in x[1]], object)[kept] == truths[kept],
            np.array(x[4], bool)[kept],
            np.array(x[3], float)[kept],
        )
        for x in columns
    ]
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
