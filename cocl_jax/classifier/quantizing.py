"""An ONNX file whose encoder multiplies in 8 bits, with the head fitted again on its features."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cocl_jax.classifier.examples import ROLES, Examples, Originals, Rows
from cocl_jax.errors import UserError
from cocl_jax.support import progress


def quantized(encoder: Any) -> Any:
    """From an ONNX model of one image, of `image` to `row`, one of `images` to `features`.

    ONNX Runtime scales its 8 bits to a whole batch. So each image passes alone, or its verdict
    would depend on the others.
    """
    import onnx
    from onnx import helper
    from onnxruntime import quantization

    # The first product sees the pixels, whose faint texture would be lost.
    weights = {x.name for x in encoder.graph.initializer}
    products = [x for x in encoder.graph.node if x.op_type == "MatMul" and x.input[1] in weights]
    with tempfile.TemporaryDirectory() as scratch:
        quantization.quantize_dynamic(
            encoder,
            file := Path(scratch, "encoder.onnx"),
            op_types_to_quantize=["MatMul"],
            nodes_to_exclude=[products[0].name],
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


def followed_by(encoder: Any, head: Any) -> Any:
    """One ONNX model of two. The second one's input is `features`."""
    from onnx import compose

    head = compose.add_prefix(head, "head/", rename_inputs=False, rename_outputs=False)
    head.graph.input[0].name, head.ir_version = "head/features", encoder.ir_version
    for node in head.graph.node:
        node.input[:] = ["head/features" if x == "features" else x for x in node.input]
    return compose.merge_models(encoder, head, [("features", "head/features")])


def reencoded(encode: Callable[[Any], Any], examples: Examples, originals: Originals) -> Examples:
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
