"""Writes a classifier as one ONNX or StableHLO file, after checking that it computes the same."""

import dataclasses
import functools
import importlib
import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from PIL import Image

from cocl_jax import __version__
from cocl_jax.classifier.extractor import Extracted
from cocl_jax.classifier.head import DiscriminantHead
from cocl_jax.classifier.model import ROLES, Examples, Model, Originals, Rows
from cocl_jax.data.image_io import CROP_FRACTIONS, GROUND
from cocl_jax.encoders.backbones.base import Placement
from cocl_jax.errors import UserError, log, require_extra
from cocl_jax.runs import files
from cocl_jax.support import progress

OUTPUTS = ("label", "confidence", "ood_score", "is_unknown", "logits", "p_value")
_COMPARED, _MOST_DIFFERING = 16, 0.15  # images, and the fraction whose verdict rounding may change
_OPSET = 18  # old enough for the runtimes that people have deployed

Function = Callable[[Any], Any]


def _quantized(encoder: Any) -> Any:
    """From an ONNX model of one image, of `image` to `row`, one of `images` to `features`.

    ONNX Runtime scales its 8 bits to a whole batch. So each image passes alone, or its verdict
    would depend on the others.
    """
    import onnx
    from onnx import helper
    from onnxruntime import quantization

    # Each encoder's first product sees the pixels, whose faint texture would be lost.
    weights, firsts, later = {x.name for x in encoder.graph.initializer}, [], set[str]()
    for node in encoder.graph.node:
        is_product = node.op_type == "MatMul" and node.input[1] in weights
        firsts += [node.name] if is_product and later.isdisjoint(node.input) else []
        later |= set(node.output) if is_product or later & set(node.input) else set()
    with tempfile.TemporaryDirectory() as scratch:
        quantization.quantize_dynamic(
            encoder,
            file := Path(scratch, "encoder.onnx"),
            op_types_to_quantize=["MatMul"],
            nodes_to_exclude=firsts,
            per_channel=True,
            reduce_range=True,  # or sums overflow on processors without VNNI
        )
        model = onnx.load(file)

    def of_batch(name: str, one: Any) -> Any:
        kind = one.type.tensor_type
        shape = ["batch", *(x.dim_value for x in kind.shape.dim)]
        return helper.make_tensor_value_info(name, kind.elem_type, shape)

    body = model.graph
    scan = helper.make_node("Scan", ["images"], ["features"], body=body, num_scan_inputs=1)
    ends = [of_batch("images", body.input[0])], [of_batch("features", body.output[0])]
    model.graph.CopyFrom(helper.make_graph([scan], "encoder", *ends))
    return model


def _followed_by(encoder: Any, head: Any) -> Any:
    """One ONNX model of two. The second one's input is `features`."""
    from onnx import compose

    head = compose.add_prefix(head, "head/", rename_inputs=False, rename_outputs=False)
    head.graph.input[0].name, head.ir_version = "head/features", encoder.ir_version
    for node in head.graph.node:
        node.input[:] = ["head/features" if x == "features" else x for x in node.input]
    return compose.merge_models(encoder, head, [("features", "head/features")])


def _reencoded(encode: Callable[[Any], Any], examples: Examples, originals: Originals) -> Examples:
    """With the features that `encode` gives to a batch of pixels."""

    def again(rows: Rows) -> Rows:
        features = np.empty_like(rows.features)
        for row, name in enumerate(rows.names):
            (pixels,) = originals.pixels(rows.take([row]))
            if pixels is None:
                raise UserError(
                    f"An 8-bit model is calibrated on the training images, and {name} is not at "
                    "hand, or has changed. Export from the run, with its images as they were."
                )
            features[row] = encode(pixels[None])[0]
            bar.update()
        return rows._replace(features=features)

    count = sum(len(getattr(examples, role).names) for role in ROLES)
    with progress.bar("Scoring in 8 bits", count) as bar:
        return examples.map(again)


def _outputs(model: Model) -> list[str]:
    return [*OUTPUTS] if model.has_p_values else [*OUTPUTS[:-1]]


def metadata(model: Model) -> dict[str, str]:
    decoder = model.settings.decoder
    rules, resampling = decoder.pixel_rules, decoder.interpolation.upper()
    fraction, size = CROP_FRACTIONS[decoder.rule], f"{decoder.size}x{decoder.size}"
    crop = f"crop the central square of {256 * fraction:g}/256 of the short side; resize to {size}"
    rule = crop if fraction else f"resize the whole picture to {size}"
    return {
        "class_names": json.dumps(model.class_names),
        "image_size": str(decoder.size),
        "resize": f"turn upright by EXIF; convert to RGB; {rule} (Pillow's {resampling})",
        "resampling": resampling,
        "ground": json.dumps(GROUND if rules.has_ground else None),  # behind transparency
        "pixel_range": json.dumps(rules.span or (0, 65535)),  # of a 16-bit image
        "bands": json.dumps(rules.bands or None),  # from 1; null for the first three
        "color_profiles": json.dumps(rules.color_profiles),  # whether to convert to sRGB
        "crop_fraction": str(fraction),
        "acceptance": str(model.settings.eval.acceptance),
        "outputs": json.dumps(_outputs(model)),
        "cocl_jax_version": __version__,
    }


def _portable(model: Model) -> tuple[Function, Function]:
    """The encoder, with the ordinary convolution whatever this machine would use, and the rest."""
    extractor = model.encoder.placed(Placement("cpu"), cpu_convolution=False, dtype="float32")
    weights, arrays = jax.tree.map(jax.numpy.asarray, (model.encoder.weights, model.head.arrays))
    head = dataclasses.replace(model.head, **arrays)

    def decide(outputs: Extracted) -> tuple[jax.Array, ...]:
        (*decision, p_value), logits = head(outputs)
        return (*decision, logits.raw, p_value) if model.has_p_values else (*decision, logits.raw)

    return functools.partial(extractor, weights), decide


def onnx_converter() -> Any:
    for module in ("jax2onnx", "onnxruntime"):
        require_extra(module, "export", "Export to ONNX")
    # jax2onnx needs flax.nnx, which up to 0.12.12 imports a private name that JAX 0.12.2 lacks.
    vars(sys.modules["jax._src.tree_util"]).setdefault("_registry", {})
    return importlib.import_module("jax2onnx")


def _graph(function: Function, name: str, shape: tuple, dtype: Any, outputs: list[str]) -> Any:
    jax2onnx = onnx_converter()
    import onnx

    names: Any = {"input_names": [name], "output_names": outputs}
    with jax.disable_jit():  # jax2onnx cannot follow an inner `jit` of JAX 0.12
        inputs = [jax.ShapeDtypeStruct(shape, dtype)]
        model = jax2onnx.to_onnx(function, inputs, opset=_OPSET, **names)
    model.ir_version = onnx.helper.find_min_ir_version_for(model.opset_import, ignore_unknown=True)
    del model.graph.value_info[:]  # jax2onnx leaves stale shapes here when it moves transposes
    return model


def _finished(model: Any, notes: dict[str, str]) -> tuple[bytes, Function]:
    import onnx
    import onnxruntime

    onnx.helper.set_model_props(model, notes)
    content = model.SerializeToString()
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    return content, lambda pixels: session.run(None, {"images": pixels})


def _in_8_bits(model: Model) -> tuple[bytes, Function, Function]:
    """The file, a function that runs it, and one that says what it should give."""
    from cocl_jax.classifier import fitting  # scikit-learn is slow to import

    settings, encode = model.settings, _portable(model)[0]
    if not isinstance(model.head, DiscriminantHead) or settings.model.name.startswith("resnet"):
        raise UserError(
            "--int8 is for transformers with a discriminant, as in --config=photos:fast. Export "
            "this model without."
        )
    if model.examples.site is not None:
        raise UserError("A model that has moved to a new site cannot have --int8. Leave that out.")
    shape: tuple = (settings.decoder.size,) * 2 + (3,)
    one = _graph(lambda x: encode(x[None]).features[0], "image", shape, np.uint8, ["row"])
    encoder = _quantized(one)
    features = _finished(encoder, {})[1]
    examples = _reencoded(lambda x: features(x)[0], model.examples, model.originals)
    refitted = fitting.refit(model, examples)
    refitted.require_verdicts()
    decide = _portable(refitted)[1]

    shape = "batch", examples.train.features.shape[1]
    rest = _graph(lambda x: decide(Extracted(x)), "features", shape, np.float32, _outputs(model))
    content, exported = _finished(_followed_by(encoder, rest), metadata(model))
    return content, exported, lambda pixels: jax.jit(decide)(Extracted(features(pixels)[0]))


def _stablehlo(function: Function, model: Model) -> tuple[bytes, Function]:
    require_extra("flatbuffers", "export", "Export to StableHLO")
    outputs, size = _outputs(model), model.settings.decoder.size

    def named(pixels: jax.Array) -> dict[str, jax.Array]:
        return dict(zip(outputs, function(pixels), strict=True))

    named.__name__ = json.dumps(metadata(model))  # the format's only place for text
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"batch, {size}, {size}, 3"), np.uint8)
    frames = jax.config.values["jax_traceback_in_locations_limit"]
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they name this machine's files
    try:
        exported = jax.export.export(jax.jit(named), platforms=("cpu", "cuda", "tpu"))(shape)
    finally:
        jax.config.update("jax_traceback_in_locations_limit", frames)
    content = bytes(exported.serialize())
    call = jax.jit(jax.export.deserialize(bytearray(content)).call)
    return content, lambda pixels: [call(pixels)[name] for name in outputs]


def _test_images(size: int) -> np.ndarray:
    """Smooth blotches of several scales, which are more like photos than noise is."""
    rng = np.random.default_rng(0)
    patterns = (rng.integers(0, 256, (side, side, 3), np.uint8) for side in (2, 3, 5, 8, 13))
    return np.stack([np.asarray(Image.fromarray(x).resize((size, size))) for x in patterns])


def _verify(exported: Function, function: Function, size: int) -> float:
    """The largest difference from JAX, at two batch sizes."""
    pixels, worst = _test_images(size), 0.0
    expected = jax.device_get(function(pixels))
    for count in (len(pixels), 1):
        found = exported(pixels[:count])
        # Not the p-value: it is a step function of the score, so rounding may move it by a step.
        for name, ours, theirs in zip(OUTPUTS[:-1], expected, found, strict=False):
            ours, theirs = np.asarray(ours[:count], float), np.asarray(theirs, float)
            if ours.shape != theirs.shape or not np.allclose(theirs, ours, 2e-3, 2e-3):
                raise UserError(
                    f"The export's {name} differs from JAX's, so no file was written. "
                    "Try the other format, or another version of jax2onnx."
                )
            worst = max(worst, float(np.abs(ours - theirs).max()))
    return worst


def _compare_verdicts(exported: Function, model: Model) -> None:
    """With those of `predict`, which may compute in bfloat16 or by other kernels."""
    images = [*_test_images(model.settings.decoder.size)]
    if model.kept:
        rows = np.random.default_rng(0).permutation(len(model.kept.train.names))[:_COMPARED]
        images += [x for x in model.originals.pixels(model.kept.train.take(rows)) if x is not None]
    pixels = np.stack(images[-_COMPARED:])
    ours = model.head.judge(model.encoder.of_pixels(pixels))[0]
    label, _, _, is_unknown, *_ = exported(pixels)
    differs = (ours.is_unknown != is_unknown) | (~ours.is_unknown & (ours.label != label))
    said = f"{differs.sum()} of {len(pixels)} images get another class or verdict than in `predict`"
    if differs.sum() > max(1, _MOST_DIFFERING * len(pixels)):
        raise UserError(f"{said}, so no file was written. Train with --config.model.dtype=float32.")
    log.info("%s.", said)


def export(model: Model, output: str, overwrite: bool, int8: bool) -> None:
    path = files.of_format(output, ".cocl", ".onnx", ".stablehlo")
    outputs = files.Outputs.at(path, overwrite)
    model.require_verdicts()
    (encode, decide), size = _portable(model), model.settings.decoder.size

    def function(pixels: jax.Array) -> tuple[jax.Array, ...]:
        return decide(encode(pixels))

    expected: Function = jax.jit(function)
    try:
        if int8:
            content, exported, expected = _in_8_bits(model)
        elif path.suffix.lower() == ".onnx":
            graph = _graph(function, "images", ("batch", size, size, 3), np.uint8, _outputs(model))
            content, exported = _finished(graph, metadata(model))
        else:
            content, exported = _stablehlo(function, model)
    except UserError:
        raise
    except Exception as error:  # the converters raise many kinds
        cause = str(error).strip().partition("\n")[0][:200]
        raise UserError(f"This model does not convert ({cause}). Try the other format.") from error
    log.info("The export's results match JAX's to %.0e.", _verify(exported, expected, size))
    if not int8:  # which is another model
        _compare_verdicts(exported, model)
    outputs.write({path.name: content})
