"""Measures `photos` on real tasks, beside scikit-learn on the same network in PyTorch.

python -m benchmarks.photos TASK ... [--parts tasks serving features scale] [--config.KEY=VALUE]

Each TASK is a folder with train/, test/ and unknown/. Runs are kept in --workdir.
"""

import argparse
import dataclasses
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.turns import race
from cocl_jax.cli import flags
from cocl_jax.reports.tables import Table
from cocl_jax.support import allocator, cache

_IMAGES = 16


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    output: str


def python(*arguments: object, **environment: str) -> Cost:
    began, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        child = subprocess.Popen(command, stdout=out, stderr=err, env=os.environ | environment)
        _, status, usage = os.wait4(child.pid, 0)
        out.seek(0), err.seek(0)
        if status:
            raise SystemExit(f"This failed: {' '.join(command)}\n{err.read()[-2000:]}")
        return Cost(time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e9, out.read())


cocl = functools.partial(python, "-m", "cocl_jax")


def tasks(options: argparse.Namespace) -> Table:
    """Our command starts with an empty cache, unless --warm. Only `photos:fast` has a rival."""
    rows, has_rival = [], not (options.overrides or options.warm or options.config != "photos:fast")
    for task in options.tasks:
        keys = {
            "data.train": task / "train",
            "data.test": task / "test",
            "data.ood": task / "unknown",
        }
        given = [f"--config.{key}={x}" for key, x in (keys | options.overrides).items()]
        run = options.workdir / task.name
        with tempfile.TemporaryDirectory() as empty:
            env = {} if options.warm else {"XDG_CACHE_HOME": empty}
            if env:  # but for the downloaded weights
                Path(empty, "cocl-jax").mkdir()
                Path(empty, "cocl-jax", "weights").symlink_to(cache.cache_folder("weights"))
            env["HF_HOME"] = os.environ.get("HF_HOME", os.path.expanduser("~/.cache/huggingface"))
            ours = cocl("train", f"--config={options.config}", f"--workdir={run}", *given, **env)
        found = json.loads((run / "metrics.json").read_text())
        row = [found["accuracy"]["all"], found["mean"]["auroc"], found["accepted"]["all"]]
        row += [found["ood"]["unknown"]["rejected"], ours.seconds, ours.gigabytes]
        if has_rival:
            theirs = python(Path(__file__).with_name("dinov2_script.py"), task)
            row += [*json.loads(theirs.output).values(), ours.seconds / theirs.seconds]
        print(task.name, *(f"{x:.2f}" for x in row), file=sys.stderr)
        rows.append(row)
    header = ["", "Accuracy", "AUROC", "Accepted", "Rejected", "Seconds", "Peak GB"]
    header += ["Script's accuracy", "Its AUROC", "Our time over its"] * has_rival
    named = zip([*(x.name for x in options.tasks), "mean"], [*rows, np.mean(rows, 0)], strict=True)
    return Table("Tasks", header, [[name, *(f"{x:.2f}" for x in row)] for name, row in named])


def serving(options: argparse.Namespace) -> Table:
    """With the runs that `tasks` left."""
    import onnxruntime

    from cocl_jax import Classifier

    task, ratios = options.tasks[0], []
    run, photo = options.workdir / task.name, next(task.glob("test/*/*"))
    cocl("predict", f"--workdir={run}", photo)
    for _ in range(options.rounds):
        ours = cocl("predict", f"--workdir={run}", photo).seconds
        ratios.append(ours / python("-c", "import jax, flax").seconds)
    rows = [
        ["`cocl predict` on one photo, over importing jax and flax", f"{np.median(ratios):.2f}"]
    ]
    for task in options.tasks:
        run = options.workdir / task.name
        cocl("export", f"--workdir={run}", f"--output={run}/model.onnx")
        classifier, session = Classifier.load(run), onnxruntime.InferenceSession(run / "model.onnx")
        paths, differing = [*task.glob("test/*/*"), *task.glob("unknown/*/*")], np.zeros(2, int)
        for path, row in zip(paths, classifier.predict(paths), strict=True):
            pixels = classifier.settings.decoder.resized(path.read_bytes())[None]
            (label,), (is_unknown,) = session.run(["label", "is_unknown"], {"images": pixels})
            differing += is_unknown != row.is_unknown, classifier.class_names[label] != row.label
        what = f"verdicts, and classes, of {task.name} that differ from the export's"
        rows.append([what, "{} and {} of {}".format(*differing, len(paths))])
    return Table("Serving", ["", ""], rows)


def extraction(side: str, name: str, batch: int = 0) -> Callable[[], object]:
    """One contestant's work on images that are already decoded. All have our allocator."""
    allocator.keep_freed_memory()
    size = 280 if name == "dinov2_small" else 224
    if side == "ours":
        from benchmarks import ours

        return ours.encoding(name, _IMAGES, size)
    import torch
    import transformers

    if name == "siglip2_base":
        model = transformers.SiglipVisionModel(transformers.SiglipVisionConfig())
    else:
        width = 384 if name == "dinov2_small" else 768
        sizes = {"hidden_size": width, "num_attention_heads": width // 64, "image_size": 518}
        model = transformers.Dinov2Model(transformers.Dinov2Config(**sizes))
    model = model.to(getattr(torch, side)).eval()
    inputs = torch.rand(_IMAGES, 3, size, size, dtype=model.dtype).split(batch)
    return torch.inference_mode()(lambda: [model(x) for x in inputs])


def features(options: argparse.Namespace) -> Table:
    """Each encoder, with random weights."""
    from cocl_jax.support.compiling import cpu_has_bfloat16

    sides, rows = {"cocl-jax": {"side": "ours"}}, []
    for dtype in ["float32", *["bfloat16"] * cpu_has_bfloat16()]:
        sides |= {f"PyTorch, {dtype}, batch {n}": {"side": dtype, "batch": n} for n in (4, 16)}
    for name in options.encoders:
        contestants = {k: ("photos", "extraction", x | {"name": name}) for k, x in sides.items()}
        table = race(f"Features of {_IMAGES} images", contestants, options.rounds)
        rows += [[f"{name}: {first}", *rest] for first, *rest in table.rows]
    return table._replace(rows=rows)


def fit_made_up(count: int, classes: int) -> None:
    """All that follows the network, as a run with no test set does it."""
    from cocl_jax import base_config, steps
    from cocl_jax.classifier.encoder import FeatureEncoder
    from cocl_jax.classifier.extractor import EncodedSet, Extracted
    from cocl_jax.data.contents import Learnt
    from cocl_jax.data.image_set import ImageRef, ImageSet, InMemory
    from cocl_jax.experiments.outside import StoredOutputs
    from cocl_jax.reports import report
    from cocl_jax.runs.config import resolve
    from cocl_jax.runs.settings import Settings

    allocator.keep_freed_memory()
    rng, store = np.random.default_rng(0), InMemory({})
    labels = np.sort(
        np.append(np.arange(classes), classes * rng.random(count - classes) ** 2).astype(int)
    )
    x = rng.standard_normal((count, 768), np.float32)
    for label, centre in enumerate(rng.standard_normal((classes, 768), np.float32)):
        x[labels == label] += centre
    refs = [ImageRef(str(n), store, ("train", n)) for n in range(count)]
    images = dataclasses.replace(
        ImageSet.of(refs, [*map(str, labels)]), hashes=np.full(count, "", object)
    )
    settings, data = (
        Settings.of(resolve(base_config("photos:fast"), {})),
        steps.Dataset(images, learnt=Learnt.of([], None)),
    )

    class MadeUp(StoredOutputs):
        _EXTRACTOR = FeatureEncoder._EXTRACTOR

        def extract_each(self, sets):  # with no copy, which would be the network's part
            return [EncodedSet(own, Extracted(x[: len(own)])) for _, own in sets]

    encoder = MadeUp(
        None, {}, settings.decoder, images.counts(), parts={"train": Extracted(x)}, layer=None
    )
    model = steps.fit(encoder, steps.build_head(settings, images.counts()), data, settings)
    found = steps.evaluate(model, data)
    report.of_evaluation("", found, {})
    print(found.metrics["accepted"]["all"])


def scale(options: argparse.Namespace) -> Table:
    rows = []
    for count in (10_000, 100_000):
        cost = python("-c", f"from benchmarks import photos; photos.fit_made_up({count}, 1000)")
        rows.append([f"{count:,}", f"{cost.seconds:.0f}", f"{cost.gigabytes:.2f}"])
    return Table("Made-up features in 1,000 classes", ["Images", "Seconds", "Peak GB"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tasks, serving, features, scale)}
    parser = argparse.ArgumentParser("python -m benchmarks.photos", description=__doc__)
    parser.add_argument("tasks", nargs="+", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--config", default="photos")
    parser.add_argument("--encoders", nargs="+", default=["dinov2_small", "siglip2_base"])
    parser.add_argument("--workdir", default="runs/photos_benchmark", type=Path)
    parser.add_argument("--rounds", default=3, type=int)
    parser.add_argument("--warm", action="store_true", help="use this user's cache of features")
    others, overrides = flags.split_overrides(sys.argv[1:])
    options = parser.parse_args(others, argparse.Namespace(overrides=overrides))
    for name in options.parts:
        print(parts[name](options).as_markdown(), end="\n\n", flush=True)
