"""The detectors against pytorch-ood's stored scores and the papers' formulas, and at the edges."""

import decimal
import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.special import expit

from cocl_jax import detectors
from cocl_jax.classifier import export
from cocl_jax.detectors import base
from cocl_jax.errors import UserError

STORED = dict(np.load(Path(__file__).parent / "reference" / "detectors.npz"))
INPUTS = ("train", "train_logits", "labels", "weight", "bias", "test", "test_logits")
CASES = [x for x in STORED if "/" in x and x.split("/")[1] not in INPUTS]
every_detector = pytest.mark.parametrize("name", detectors.names())


def stored(kind="rectified"):
    """The arguments of `fit`, and those of `score`."""
    arrays = [STORED[f"{kind}/{name}"] for name in INPUTS]
    return arrays[:5], arrays[5:]


@functools.cache
def fitted(name):
    return detectors.get(name).fit(*stored()[0])


def score(detector, features, logits):
    """Compiled whole, which is quicker than one operation at a time."""
    return np.asarray(jax.jit(type(detector).score)(detector, features, logits))


def network(counts, width, gain=1.0):
    """The same as `stored`, for any size. The first test row is zero."""
    rng = np.random.default_rng(0)
    weight = rng.normal(size=(len(counts), width)).astype(np.float32)
    bias = rng.normal(size=len(counts)).astype(np.float32)
    labels = np.repeat(np.arange(len(counts)), counts)
    train = np.maximum(weight[labels] + rng.normal(size=(len(labels), width)), 0).astype(np.float32)
    test = np.abs(rng.normal(size=(8, width))).astype(np.float32)
    test[0] = 0
    weight *= gain
    return [train, train @ weight.T + bias, labels, weight, bias], [test, test @ weight.T + bias]


def on_the_librarys_scale(name, ours, settings, train):
    rows, classes = train[1].shape
    convert = {
        "msp": lambda x: -expit(-x),
        "knn": np.sqrt,
        "mahalanobis": lambda x: x / rows / 2,
        "relative_mahalanobis": lambda x: x / rows,
        "gen": lambda x: np.exp(x) / settings.get("top", classes),
    }
    return convert.get(name, np.asarray)(ours.astype(float))


def compared(case):
    kind, _, title = case.partition("/")
    name, *pairs = title.split()
    settings = {key: json.loads(value) for key, value in (x.split("=") for x in pairs)}
    train, test = stored(kind)
    if name.endswith("mahalanobis"):
        settings["ridge"] = 1e-6 / len(train[0])  # the library's, or near it
    ours = score(detectors.get(name, **settings).fit(*train), *test)
    return on_the_librarys_scale(name, ours, settings, train), STORED[case]


@pytest.mark.parametrize("case", CASES)
def test_scores_are_pytorch_oods(case):
    ours, theirs = compared(case)
    np.testing.assert_allclose(ours, theirs, rtol=2e-5, atol=2e-5 * np.std(theirs))


def test_every_published_detector_is_compared():
    assert set(detectors.names()) - {x.split("/")[1] for x in CASES} == {"method", "fused"}


@pytest.mark.parametrize("gain", [1, 40])
def test_gen_is_the_papers_sum_over_100_classes_where_the_library_would_clamp(gain):
    logits = (np.random.default_rng(0).normal(size=(4, 120)) * 5 * gain).astype(np.float32)
    expected = []
    with decimal.localcontext(prec=200):
        for row in logits:
            powers = sorted(decimal.Decimal(float(x)).exp() for x in row)
            total = sum(powers)
            products = [x / total * (1 - x / total) for x in powers[-100:]]
            expected.append(np.log(sum(float(x) ** 0.1 for x in products)))
    np.testing.assert_allclose(score(detectors.get("gen"), None, logits), expected, 1e-5, 1e-6)


def test_relative_mahalanobis_is_the_papers_with_singular_covariances():
    train, (test, logits) = network((6, 3, 1), 32)
    x, labels = train[0].astype(float), train[2]
    means = np.stack([x[labels == k].mean(axis=0) for k in range(3)])
    ridge = 1e-6 * x.var(axis=0).mean() * np.eye(32)

    def distance(offset, centred):
        return offset @ np.linalg.solve(centred.T @ centred / len(x) + ridge, offset)

    expected = [
        min(distance(row - mean, x - means[labels]) for mean in means)
        - distance(row - x.mean(axis=0), x - x.mean(axis=0))
        for row in test
    ]
    detector = detectors.get("relative_mahalanobis").fit(*train)
    np.testing.assert_allclose(score(detector, test, logits), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("width", "rows", "dimension"),
    [
        (8, 40, 4),
        (32, 10, 5),  # half the rank
        pytest.param(768, 600, 512, marks=pytest.mark.slow),
        pytest.param(2048, 1100, 1000, marks=pytest.mark.slow),
    ],
)
def test_vims_default_dimension(width, rows, dimension):
    detector = detectors.get("vim").fit(*network((rows - 1, 1), width)[0])
    assert detector.residual_axes.shape == (width, width - dimension)


def test_vim_rises_with_the_residual_when_logits_are_negative():
    (x, logits, *rest), (test, test_logits) = stored()
    detector = detectors.get("vim").fit(x, logits - 100, *rest)
    assert (score(detector, test * 3, test_logits) > score(detector, test, test_logits)).all()


@pytest.mark.parametrize("percentile", [0, 85, 99, 100])
def test_scale_is_finite_for_flat_and_negative_features(percentile):
    train, (test, logits) = network((2, 2), 128)
    test[1], test[2], test[3] = 1, -1, -test[3]
    detector = detectors.get("scale", percentile=percentile).fit(*train)
    assert np.isfinite(score(detector, test, logits)).all()


@pytest.mark.parametrize("name", ["relative_mahalanobis", "vim"])
def test_fitting_in_blocks_changes_nothing(name, monkeypatch):
    train, test = stored()
    whole = score(fitted(name), *test)
    monkeypatch.setattr(base, "_ROWS", 50)
    np.testing.assert_allclose(score(detectors.get(name).fit(*train), *test), whole, 1e-5, 1e-5)


@every_detector
def test_unknown_classes_score_higher(name):
    values, is_unknown = score(fitted(name), *stored()[1]), np.arange(48) % 8 >= 6
    assert (values[is_unknown, None] > values[~is_unknown]).mean() > 0.6


@every_detector
@pytest.mark.parametrize(
    "edge",
    [
        "two classes",
        "few rows",
        "zeros",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("absent class", "one row")),
    ],
)
def test_scores_are_finite(name, edge):
    sizes = {"two classes": (4, 1), "absent class": (4, 0, 1), "one row": (0, 1, 0)}
    train, test = network(sizes.get(edge, (3, 1, 1)), 8)
    if edge == "zeros":
        train = [x if x is train[2] else np.zeros_like(x) for x in train]
    detector = detectors.get(name).fit(*train)
    assert all(np.isfinite(x).all() and x.dtype == np.float32 for x in detector.arrays.values())
    values = score(detector, *test)
    assert values.shape == (8,) and values.dtype == np.float32 and np.isfinite(values).all()


@every_detector
@pytest.mark.parametrize("counts", [(4, 1), (3, 1, 1)])
def test_confident_logits_do_not_tie(name, counts):
    train, test = network(counts, 8, gain=3000)
    values = score(detectors.get(name).fit(*train), *test)
    assert np.isfinite(values).all() and len(set(values)) == len(values)


@pytest.mark.slow  # without jit, each operation is compiled apart
@every_detector
def test_rows_are_scored_alone_and_jit_changes_nothing(name):
    features, logits = stored()[1]
    alone = fitted(name).score(features[5:6], logits[5:6])
    np.testing.assert_allclose(alone, score(fitted(name), features, logits)[5:6], 1e-4, 1e-5)


@every_detector
def test_the_arrays_restore_a_detector(name):
    restored, test = detectors.get(name).replace(**fitted(name).arrays), stored()[1]
    np.testing.assert_array_equal(score(restored, *test), score(fitted(name), *test))


@every_detector
def test_a_detector_asks_for_what_it_needs_and_no_more(name):
    (x, logits, labels, weight, bias), (test, test_logits) = stored()
    detector, expected = detectors.get(name), score(fitted(name), test, test_logits)
    if detector.needs_features:
        with pytest.raises(UserError, match="needs features, and not logits alone"):
            detector.fit(None, logits, labels, weight, bias)
    else:
        x = test = None
    if detector.needs_last_layer:
        for wrong in (None, weight.T):
            with pytest.raises(UserError, match=r"needs the last layer's weight, as \(6, 24\)"):
                detector.fit(x, logits, labels, wrong)
    else:
        weight = None
    learns_from_rows = detector.needs_all_training or name == "fused"  # which takes a sample
    rows = slice(None if learns_from_rows else 5)
    detector = detector.fit(x if x is None else x[rows], logits[rows], labels[rows], weight)
    np.testing.assert_allclose(score(detector, test, test_logits), expected, 1e-4, 1e-4)


def test_jit_cannot_take_one_detector_for_another():
    kinds = [jax.tree.structure(detectors.get(name)) for name in detectors.names()]
    assert sum(a == b for a in kinds for b in kinds) == len(kinds)


def check_export(name, convert):
    detector = jax.tree.map(jax.numpy.asarray, fitted(name))
    features, logits = (x.copy() for x in stored()[1])
    features[1], logits[2], logits[3] = 0, 0, logits[3] * 1000
    exported = convert(lambda x, z: detector.score(x, z), features.shape[1], logits.shape[1])
    expected = score(detector, features, logits)
    for count in (len(logits), 1):
        values = exported(features[:count], logits[:count])
        np.testing.assert_allclose(values, expected[:count], 1e-4, 1e-4, strict=True)


@pytest.mark.slow
@every_detector
def test_stablehlo_takes_any_batch_size(name):
    pytest.importorskip("flatbuffers")

    def convert(function, *widths):
        (batch,) = jax.export.symbolic_shape("batch")
        shapes = [jax.ShapeDtypeStruct((batch, x), np.float32) for x in widths]
        exported = jax.export.export(jax.jit(function), platforms=("cpu", "cuda", "tpu"))(*shapes)
        return jax.export.deserialize(exported.serialize()).call

    check_export(name, convert)


@pytest.mark.slow  # jax2onnx takes ten seconds to load
@every_detector
def test_onnx_takes_any_batch_size(name):
    onnx, runtime = map(pytest.importorskip, ("onnx", "onnxruntime"))
    jax2onnx = export.onnx_converter()

    def convert(function, *widths):
        shapes = [jax.ShapeDtypeStruct(("batch", x), np.float32) for x in widths]
        model = jax2onnx.to_onnx(function, shapes, opset=18, input_names=["x", "z"])
        model.ir_version = onnx.helper.find_min_ir_version_for(model.opset_import, True)
        del model.graph.value_info[:]
        session = runtime.InferenceSession(
            model.SerializeToString(), providers=["CPUExecutionProvider"]
        )
        return lambda x, z: session.run(None, {"x": x, "z": z})[0]

    check_export(name, convert)


@pytest.mark.parametrize("name", [x for x in detectors.names() if detectors.get(x).arrays])
def test_scoring_before_fitting_is_refused(name):
    with pytest.raises(UserError, match=r"is not fitted\. Use the copy that fit returns"):
        detectors.get(name).score(*stored()[1])


@pytest.mark.parametrize(
    ("features", "logits", "labels", "message"),
    [
        ((4, 8), (4, 2), (3,), "one label for each of the 4 rows"),
        ((4, 8), (4, 2), (4, 2), "one label for each of the 4 rows"),
        ((0, 8), (0, 2), (0,), "at least one row"),
        ((3, 8), (4, 2), (4,), r"\(N, K\) logits, not \(3, 8\) and \(4, 2\)"),
        ((4, 8, 1), (4, 2), (4,), r"Give \(N, D\) features"),
        ((4, 8), (4,), (4,), r"Give \(N, D\) features"),
    ],
)
def test_wrong_shapes_are_refused(features, logits, labels, message):
    with pytest.raises(UserError, match=message):
        detectors.get("knn").fit(np.ones(features), np.ones(logits), np.zeros(labels, int))


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("vimm", {}, "Did you mean vim"),
        ("vim", {"dimension": 24}, "dimension from 0 to 23, not 24"),
        ("relative_mahalanobis", {"ridge": 0}, "a ridge from"),
        ("gen", {"gamma": 0}, "a gamma from"),
        ("gen", {"top": 0}, "a top from 1"),
        ("nnguide", {"k": 0}, "k from 1"),
        ("react", {"percentile": 101}, "percentile from 0 to 100"),
        ("scale", {"percentile": -1}, "percentile from 0 to 100"),
    ],
)
def test_wrong_settings_are_refused(name, settings, message):
    with pytest.raises(UserError, match=message):
        detectors.get(name, **settings).fit(*stored()[0])
