"""Against outputs of the authors' PyTorch code (mala-lab/COCL at 6bd272e) on made-up inputs."""

import json
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cocl_jax
from cocl_jax import losses, priors
from cocl_jax.encoders.backbones import resnet
from cocl_jax.runs.config import resolve
from cocl_jax.runs.settings import Settings
from cocl_jax.training import parallel, plan, states
from cocl_jax.training.trainer import build_step

FOLDER = Path(__file__).parent / "reference"
LOSSES, RESNET, METRICS = (np.load(FOLDER / f"{n}.npz") for n in ("losses", "resnet18", "metrics"))
COUNTS = LOSSES["class_counts"]
TERMS = ("id_loss", "outlier_loss", "tail_loss", "head_loss")


def test_losses_and_their_gradients():
    labels, tail = LOSSES["labels"], priors.tail_classes(COUNTS)

    def total(logits, features, prototypes):
        known, outliers = features[:24], features[24:]
        terms = (
            losses.id_loss(logits[:24], labels),
            losses.outlier_loss(logits[24:]),
            losses.tail_loss(known, labels, outliers, prototypes, tail, variant="released"),
            losses.head_loss(known, outliers, LOSSES["negatives"], variant="released"),
        )
        return losses.cocl_loss(*terms), terms

    inputs = ("logits", "features", "prototypes")
    function = jax.jit(jax.value_and_grad(total, (0, 1, 2), has_aux=True))
    (value, terms), gradients = function(*(LOSSES[name] for name in inputs))
    names = ("total_loss", *TERMS, *(f"grad_{name}" for name in inputs))
    for name, ours in zip(names, (value, *terms, *gradients), strict=True):
        assert_allclose(ours, LOSSES[name], rtol=1e-4, atol=1e-7, err_msg=name)


def test_calibration():
    ours = cocl_jax.calibrated_probabilities(LOSSES["logits"], COUNTS)
    assert_allclose(ours, LOSSES["calibrated"], rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("case", ["smooth", "close"])
def test_metrics(case):
    ours = np.array(cocl_jax.ood_metrics(METRICS[f"{case}_id"], METRICS[f"{case}_ood"])) / 100
    assert_allclose(ours[:3], METRICS[f"{case}_expected"][:3], rtol=0, atol=1e-9)
    assert_allclose(ours[3], METRICS[f"{case}_expected"][3], rtol=0, atol=1e-3)


@pytest.fixture(scope="module")
def state_dict():
    def tensor(name, shape):
        u = np.random.RandomState(zlib.crc32(name.encode())).uniform(-1, 1, shape)
        if len(shape) > 1:
            return u * np.sqrt(3 / np.prod(shape[1:]))
        return 1 + 0.2 * u if name.endswith((".weight", "running_var")) else 0.1 * u

    shapes = json.loads((FOLDER / "resnet18_state_dict.json").read_text())
    return {name: np.float32(tensor(name, shape)) for name, shape in shapes.items()}


def test_the_authors_checkpoint_gives_their_outputs(state_dict):
    from_several_gpus = {f"module.{name}": tensor for name, tensor in state_dict.items()}
    classifier = cocl_jax.Classifier.from_torch(
        from_several_gpus, COUNTS, np.arange(10).astype(str)
    )
    assert_allclose(classifier.logits(RESNET["images"]), RESNET["eval_logits"], rtol=0, atol=1e-3)
    features = classifier.embed(RESNET["images"])
    assert_allclose(features, RESNET["eval_features"], rtol=0, atol=1e-3)
    expected = (RESNET["eval_logits"][:, :10] - np.log(COUNTS)).argmax(axis=1)
    assert [int(p.label) for p in classifier.predict(RESNET["images"])] == expected.tolist()


@pytest.mark.slow
@pytest.mark.parametrize(("kernels", "dtype"), [(False, "auto"), (True, "float32"), (True, "auto")])
def test_three_training_steps(state_dict, kernels, dtype):
    settings = {"model.cpu_convolution": kernels, "model.dtype": dtype}
    settings["method.variant"] = "released"
    resolved = Settings.of(resolve({"train": {"batch_size": 8, "outlier_batch_size": 8}}, settings))
    (phase,) = plan.plan(resolved.method, resolved.train, COUNTS.sum())
    step = build_step(resolved, phase, COUNTS, parallel.spread("jit"))
    state = states.begin_phase(step, 0, resnet.to_variables(state_dict), {})
    x, update, rows = RESNET["images"] / np.float32(255), jax.jit(step.update), []
    for _ in range(3):
        state, terms = jax.device_get(update(state, x, RESNET["labels"], jax.random.PRNGKey(0)))
        rows.append([terms[name] for name in (*TERMS, "loss")])
        if state.step == 1:
            stem = state.variables["batch_stats"]["backbone"]["bn1"]
    rounding = 0.02 if kernels and dtype == "auto" else 0  # of bfloat16, through 18 layers
    assert_allclose(rows[0], RESNET["step_losses"][0], rtol=rounding, atol=1e-3)
    assert_allclose(np.array(rows)[1:, -1], RESNET["step_losses"][1:, -1], rtol=0.05)
    assert_allclose(stem["mean"], RESNET["stem_running_mean"], rtol=0, atol=1e-3)
    assert_allclose(stem["var"], RESNET["stem_running_var"], rtol=0, atol=1e-3)
