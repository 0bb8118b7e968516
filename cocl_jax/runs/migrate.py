"""Brings what earlier releases stored to today's format. No other file knows the old ones.

It works in memory, so opening a run changes nothing. The run's training command stores the result.
"""

import base64
import contextlib
import dataclasses
import hashlib
import io
import json
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from etils import epath
from flax.traverse_util import flatten_dict, unflatten_dict

from cocl_jax.data import contents, datasets, decoding, splits
from cocl_jax.data.audit import near_copies
from cocl_jax.data.image_set import Files, ImageRef, ImageSet, MissingData
from cocl_jax.data.manifest import Dataset, Manifest, SetSettings
from cocl_jax.errors import UserError, log
from cocl_jax.runs import files, model_file, settings

FORMAT = 3
ANY_CONFIG = "*"  # the origin of a run that keeps its own settings, whichever config resumes it

# What a run of format 1 did before each of these keys existed, which is not the key's default.
_BEFORE_THE_KEY = {
    "data.find_groups": False,
    "data.transparency": "ignore",
    "data.pixel_range": "full",
    "data.reader": 1,
    "data.bands": "ignore",
    "data.color_profiles": False,
}
_GONE = ("model.cpu_kernels", "model.cpu_dtype", "eval.thresholds")
_RENAMED = {("eval.score", "mahalanobis++"): "mahalanobis", ("data.transparency", "grey"): "auto"}
_THRESHOLDS = ("thresholds", "gap_weight", "calibration_counts", "held_out")
_PAPERS_TEST = r"cifar\d+(_test.tar.gz)?$|ImageNet_LT_val"
_OTHER_SETS = ("test", "calibration", "outliers", "unlabeled")
_MODEL_FILES = ("calibration.npz", "examples.safetensors", "weights.safetensors")
_RESULTS = ("metrics.json", "report.html", "scores.csv", "split.csv")
_RESULTS += ("tables.md", "tables.tex", "tables.csv")  # type: ignore[assignment]


# The record.


def _values_of_format_1(values: dict[str, Any]) -> dict[str, Any]:
    method, implied = values["method.name"], dict(_BEFORE_THE_KEY)
    implied |= {"method.unit_features": True} if method == "patt" else {}
    implied |= {"data.augment": "if_streamed"} if values.get("model.frozen_stages") else {}
    values = implied | {key: _RENAMED.get((key, str(x)), x) for key, x in values.items()}
    dtypes = values["model.dtype"], values.get("model.cpu_dtype", "float32")
    if dtypes == ("auto", "float32") and str(values["model.name"]).startswith("resnet"):
        values["model.dtype"] = "float32"
    gone = [*_GONE]
    gone += ["method.adapt_at_test", "method.deviations"] if method == "adaptod" else []
    if method != "cocl" and (".py:" not in str(method) or values.get("method.variant") == "paper"):
        gone.append("method.variant")
    if not values["train.epochs"]:
        gone += filter(settings.is_for_training, values)
    return {key: x for key, x in values.items() if key not in gone}


def _augmentation(values: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """`if_streamed` augmented only if a ResNet's frozen stages gave too much to hold in float16."""
    outliers = re.search(r"Trained with (\d+) outliers", str(stored["notes"]))
    count = sum(stored["class_counts"]) + (int(outliers[1]) if outliers else 0)
    halvings = values["model.frozen_stages"] - 1
    of_the_stem = 0 if values["model.stem"] == "cifar" else 2
    side = np.ceil(values["data.image_size"] / 2 ** (halvings + of_the_stem))
    expansion = 4 if values["model.name"] == "resnet50" else 1
    channels = values["model.width"] * 2**halvings * expansion
    if halvings < 0 or 2 * count * side**2 * channels <= values["data.device_megabytes"] * 2**20:
        return {"data.augment": "auto"}
    return {"data.augment": "always", "data.device_megabytes": 0}


def record(stored: dict[str, Any], path: epath.Path) -> dict[str, Any]:
    """The content of `config.json`, with the config's values by dotted key."""
    if stored["format"] > FORMAT:
        raise UserError(
            f"{path} is in format {stored['format']}, and this version of cocl-jax reads up to "
            f"format {FORMAT}. Upgrade cocl-jax."
        )
    values = flatten_dict(stored["config"], sep=".")
    if stored["format"] == FORMAT:
        return stored | {"config": values}
    origin = {"shipped": "", "keys": []} | (stored.get("origin") or {})
    if origin.pop("kept", None) or stored["format"] == 1:
        origin["shipped"] = ANY_CONFIG
    values = _values_of_format_1(values) if stored["format"] == 1 else values
    if values.get("data.augment") == "if_streamed":
        values |= _augmentation(values, stored)
    if values.pop("data.reader", 2) == 1:  # it took every label as it stood, and weighed no tables
        values["data.keep"] = ",".join(["masks", *stored["class_names"]])
        values["data.class_level"] = values.get("data.class_level") or 1
    if values.get("eval.paper_ood") and re.search(_PAPERS_TEST, values["data.test"]):
        values["eval.paper_test"] = values["data.test"]
    if any(str(values.get(x)).startswith("siglip2_base") for x in ("model.name", "model.chosen")):
        values["data.interpolation"] = "bicubic"
    pretrained = stored["fingerprints"].get("pretrained")
    return stored | {"config": values, "origin": origin, "pretrained": pretrained}


def study_settings(settings: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Those that named a study's results before format 3, when two keys had other defaults."""
    defaults = {"method.unit_features": True, "data.color_profiles": False}
    changed = {key: values[key] for key, x in defaults.items() if values.get(key, x) != x}
    others = {key: x for key, x in settings.items() if key not in defaults}
    return dict(sorted((others | changed).items()))


# The manifest.


def _stamp(ref: ImageRef, by_content: bool) -> Any:
    """What a fingerprint had of one image: its MD5 if it was a file, or else something cheaper."""
    store: Any = ref.store
    if hasattr(store, "identity"):
        return store.identity, ref.key
    is_box = isinstance(ref.key, tuple) and isinstance(ref.key[0], ImageRef)
    whole = ref.key[0] if is_box else ref
    if by_content and isinstance(whole.key, str | tuple):
        found = decoding.attempt(ref, contents.md5)
        if isinstance(found, bytes):
            return found
    if is_box:
        return _stamp(whole, by_content), ref.key[1].fragment
    if isinstance(store, Files):
        return ref.key.rpartition("/")[2], store.size(ref.key)
    if isinstance(ref.key, tuple):  # a tar's offset and size
        return ref.key[1]
    raw = ref.read()
    return zlib.crc32(raw if isinstance(raw, bytes) else raw.tobytes())  # type: ignore[union-attr]


def _is_unchanged(stored: Mapping[str, str], role: str, images: ImageSet) -> bool:
    """The first release recorded names and sizes, and later ones the content too."""
    by_content = f"{role} content" in stored
    digest = hashlib.sha256(repr(images.class_names).encode() + images.labels.tobytes())
    for ref in images.refs:
        stamp = _stamp(ref, by_content)
        digest.update(stamp if isinstance(stamp, bytes) else repr(stamp).encode())
    return digest.hexdigest()[:32] == stored[f"{role} content" if by_content else role]


def _splits_of_format_1(data: SetSettings) -> Iterator[Dataset]:
    """Its tables named groups by fewer columns than today's, so it may have had none."""
    sets = {role: contents.hashed(x) for role, x in datasets.open_given(data).items()}
    shares = {"test": data.test_share, "calibration": data.calibration_share}
    wanted = {role: share for role, share in shares.items() if role not in sets}
    rules, fractions = data.decoder.pixel_rules, [*wanted.values()]
    for train in (sets["train"], dataclasses.replace(sets["train"], groups=None)):
        if any(fractions) and data.find_groups and train.groups is None:
            own = rules._replace(span=decoding.span_of(train, rules))
            train = dataclasses.replace(train, groups=near_copies.find(train, own, side=64).bursts)
        *held_out, rest = splits.stratified(train, fractions, data.seed)
        if not any(held_out):  # then it parted the groups
            alone = dataclasses.replace(train, groups=None)
            *held_out, rest = splits.stratified(alone, fractions, data.seed)
        parts: Any = sets | dict(zip(wanted, held_out, strict=True)) | {"train": rest}
        yield Dataset(**parts, split_off=frozenset(x.name for part in held_out for x in part.refs))


def _readings(data: SetSettings) -> Iterator[Dataset]:
    reading = dataclasses.replace(data.sources.reading, splits="ignore")  # as of lists of a split
    unsplit = dataclasses.replace(data, sources=dataclasses.replace(data.sources, reading=reading))
    for each in (data, unsplit):
        with contextlib.suppress(UserError):  # today's rules refuse more
            yield datasets.read(each)
    yield from _splits_of_format_1(data)


def manifest(stored: Mapping[str, Any], own: SetSettings, now: SetSettings) -> Manifest | None:
    """For a run that has none: the reading of its sources that fits its fingerprints."""
    if stored["format"] == FORMAT:
        return None
    fingerprints = stored["fingerprints"]
    # Other held-out sets must not change how the images split.
    sources: Any = {x: vars(own)[x] and vars(now)[x] for x in _OTHER_SETS}
    for dataset in _readings(dataclasses.replace(now, ood="", **sources)):
        roles = [role for role in ("train", "outliers") if role in fingerprints]
        if all(_is_unchanged(fingerprints, role, vars(dataset)[role]) for role in roles):
            return Manifest.of(dataset)
    raise MissingData(
        "The train or outliers data changed since this run began: something was added, removed, "
        "moved or edited. Put it back to resume, or use another --workdir."
    )


# The model.


def _fitted_of_format_1(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    ours = (*_THRESHOLDS, "scale", "offsets", "fitted_for")
    new = {k if "." in k else f"detector.{k}": x for k, x in arrays.items() if k not in ours}
    limits, gap_weight, counts, held_out = (arrays[name] for name in _THRESHOLDS)
    new |= {"counts": counts, "held_out": held_out}
    new["rebalancing.scale"] = arrays.get("scale", np.array(1, np.float32))
    new["rebalancing.offsets"] = arrays.get("offsets", np.zeros(len(limits), np.float32))
    new["is_fixed"] = np.array("reference.knots" not in new)
    if new["is_fixed"]:  # a threshold for each class: the p-value is 0 past it, and otherwise 1
        new |= {"reference.allowances": limits, "reference.gap_weight": gap_weight}
        new["reference.knots"] = new["reference.levels"] = np.zeros(1, np.float32)
    if "head.means" in new:  # with no limit to the distance from the classes
        new.setdefault("head.raw_means", np.zeros_like(new["head.means"]))
        new.setdefault("head.reach", np.full(1, np.inf, np.float32))
    if "detector.centres" in new:
        new.setdefault("detector.allowances", np.array(0, np.float32))
    return new


def _fitted(arrays: Mapping[str, np.ndarray], path: epath.Path) -> dict[str, Any]:
    new = _fitted_of_format_1(arrays) if "thresholds" in arrays else dict(arrays)
    if "head.means" in new:
        new.setdefault("head.outlier_spreads", np.ones(len(new["head.outlier_means"]), np.float32))
        new["head.radius"] = new.pop("head.reach")
    if new["counts"].any() and not new["held_out"]:
        log.warning(
            "An earlier version set the threshold of %s on training images, so it may reject many "
            "known images. Repeat its training command, which trains nothing again.",
            path,
        )
    return unflatten_dict({k.removeprefix("candidates."): x for k, x in new.items()}, sep=".")


def _kept(arrays: dict[str, Any]) -> dict[str, Any]:
    """Texts were bytes of JSON, the thumbnails lay apart, and no example had a hash."""
    if "examples" not in arrays:
        return {}
    content = io.BytesIO(arrays["thumbnails"]["content"].tobytes())
    index = json.loads(arrays["thumbnails"]["index"].tobytes())
    thumbnails = {name: base64.b64encode(content.read(size)).decode() for name, size in index}
    for rows in (x for x in arrays["examples"].values() if isinstance(x, dict)):
        rows["names"] = np.array(json.loads(rows["names"].tobytes()), object)
        rows["hashes"] = np.full(len(rows["names"]), "", object)
        rows["thumbnails"] = np.array([thumbnails.get(x, "") for x in rows["names"]], object)
    for bank in arrays.get("banks", {}).values():
        bank["name"] = json.loads(bank["name"].tobytes())
    return {name: arrays[name] for name in ("examples", "banks") if name in arrays}


def _with_metrics(arrays: dict[str, Any], metrics: Any, values: dict[str, Any]) -> dict[str, Any]:
    """Unless they are another model's, which an evaluation could store in a run."""
    has_pool = "examples" in arrays and len(arrays["examples"]["unlabeled"]["names"]) > 0
    ours = arrays["step"], values["eval.score"], round(100 * values["eval.acceptance"], 6), has_pool
    with contextlib.suppress(KeyError, TypeError):
        acceptance = metrics["thresholds"]["acceptance"]
        if ours == (metrics["step"], metrics["score"], acceptance, "unlabeled" in metrics):
            return arrays | {"metrics": metrics}
    return arrays


def model(stored: Mapping[str, Any], path: epath.Path) -> dict[str, Any]:
    """The arrays of a model's file."""
    arrays = model_file.arrays(path, needs_checksum=stored["format"] == FORMAT)
    if stored["format"] == FORMAT:
        return arrays
    try:
        new = {"weights": arrays["weights"], "fitted": _fitted(arrays["fitted"], path)}
        new |= _kept(arrays) | {"step": stored["step"]}
        return _with_metrics(new, stored["metrics"], stored["config"])
    except (KeyError, ValueError) as error:
        raise UserError(f"{path} is damaged. Save the model again.") from error


def _identity(values: Mapping[str, Any], step: int) -> str:
    """What a calibration said that it had been fitted for."""
    score = values["eval.score"].rpartition(":")[2]
    parts = [f"step {step}", score, str(values["eval.acceptance"])]
    parts += ["rebalanced"] if values.get("eval.rebalance") else []
    parts += ["discriminant"] if values.get("eval.head") == "discriminant" else []
    coverage = values.get("eval.coverage", 0.95)
    return ", ".join(parts + ([] if coverage == 0.95 else [f"coverage {coverage}"]))


def model_in_folder(stored: Mapping[str, Any], path: epath.Path, bare: dict | None) -> dict | None:
    """A model that lay in three files, beside any `bare` weights from a checkpoint."""
    if stored["format"] == FORMAT:
        return bare
    calibration, examples, weights = (path / name for name in _MODEL_FILES)
    if not bare and weights.exists():
        bare = {"step": 0, "weights": {"variables": model_file.arrays(weights, False)}}
    if not (bare and calibration.exists()):
        return bare
    try:
        fitted = dict(np.load(io.BytesIO(calibration.read_bytes()), allow_pickle=False))
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        log.warning("%s is damaged, and is passed over.", calibration)
        return bare
    fitted_for = str(fitted.get("fitted_for")).removesuffix(", p-values").replace("++", "")
    if fitted_for != _identity(stored["config"], bare["step"]):
        return bare
    arrays = bare | {"fitted": _fitted(fitted, path)}
    with contextlib.suppress(OSError, KeyError, ValueError):  # training makes them again
        kept = model_file.arrays(examples, False)
        arrays |= _kept(kept) if kept["step"] == bare["step"] else {}
    with contextlib.suppress(OSError, ValueError):
        metrics = json.loads((path / "metrics.json").read_bytes())
        arrays = _with_metrics(arrays, metrics, stored["config"])
    return arrays


# The folder, before and after today's format is written into it.


def record_results(outputs: files.Outputs) -> None:
    """The first release kept no record of its results. They may be edited, so each keeps a copy."""
    if not outputs.record or outputs.record.exists():
        return
    paths = [outputs.folder / name for name in _RESULTS]
    found = {x.name: x.read_bytes() for x in paths if x.exists()}
    for name, content in found.items():
        files.write_whole(outputs.folder / f"format-1-{name}", content)
    dataclasses.replace(outputs, overwrite=True).write(found)


def remove_old_model(stored: Mapping[str, Any], path: epath.Path) -> None:
    for name in _MODEL_FILES if stored["format"] < FORMAT else ():
        (path / name).unlink(missing_ok=True)
