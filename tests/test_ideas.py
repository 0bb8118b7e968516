"""What a researcher does without editing the package: docs/research.md, and OpenOOD's protocol."""

import csv
import json
import math
import runpy
import shutil

import jax
import numpy as np
import pytest
from etils import epath
from PIL import Image
from scipy.special import log_softmax
from sklearn.metrics import roc_auc_score, roc_curve

from cocl_jax import Classifier, load_network
from cocl_jax.data import image_io
from cocl_jax.runs import checkpoints
from cocl_jax.training import parallel, plan, states
from cocl_jax.training.step import Data
from cocl_jax.training.trainer import build_step
from tests import helpers
from tests.helpers import cocl, refusal

IDEAS = helpers.ROOT / "examples" / "ideas.py"


def first_step(tiny, **keys):
    overrides = {key.replace("_", ".", 1): x for key, x in keys.items()}
    settings = helpers.settings(tiny.removeprefix("--config="), overrides)
    (phase,) = plan.plan(settings.method, settings.train, 8)
    step = build_step(settings, phase, np.array([4, 2, 2]), parallel.spread("jit"))
    state = states.begin_phase(step, 0, states.initial_variables(step.network, 0), {})
    images, labels = helpers.noise(8, 8, 8, 3), np.array([0, 0, 0, 0, 1, 1, 2, 2])
    return step, state, Data(*map(jax.numpy.asarray, (images, labels, images)))


def test_the_loss_of_mixed_images_is_the_cross_entropy_against_mixed_labels(tiny):
    step, state, data = first_step(tiny, train_transform=f"{IDEAS}:cutmix")
    x, targets, key = jax.jit(step.inputs)(state, data)
    logits = step.network.apply(state.variables, x, True, mutable=True)[0].logits[:8]
    soft = sum(share * np.eye(4)[labels] for labels, share in targets)
    assert 0 < targets[0][1] < 1 and (soft.max(axis=1) < 1).any()
    terms = jax.jit(step.gradients)(state, x, targets, key)[1]
    terms, soft = jax.device_get((terms, soft))
    assert terms["id_loss"] == pytest.approx(-(soft * log_softmax(logits, 1)).sum(1).mean(), 1e-4)


@pytest.mark.parametrize("name", ["mixup", "cutmix"])
def test_each_label_has_the_share_that_its_image_has(name):
    images, labels = np.arange(2.0).reshape(2, 1, 1, 1) * np.ones((2, 16, 16, 3)), np.arange(2)
    for seed in range(4):
        mixed, targets = runpy.run_path(IDEAS)[name](jax.random.key(seed), images, labels)
        expected = sum(share * own for own, share in targets)
        np.testing.assert_allclose(mixed.mean(axis=(1, 2, 3)), expected, atol=1e-5)


def test_an_own_optimiser_gets_an_own_schedule_and_the_norm_is_that_of_the_gradient(tiny, tmp_path):
    (file := tmp_path / "own.py").write_text(
        "import optax\ndef sgd(rate): return optax.sgd(rate)\n"
        "def rate(peak, steps): return optax.constant_schedule(peak * steps)"
    )
    step, state, data = first_step(
        tiny, train_optimizer=f"{file}:sgd", train_schedule=f"{file}:rate"
    )
    after, terms = jax.device_get(jax.jit(step.one)(state, data))
    moves = jax.tree.map(np.subtract, after.variables["params"], state.variables["params"])
    length = math.hypot(*map(np.linalg.norm, jax.tree.leaves(moves)))
    assert length == pytest.approx(0.01 * 6 * terms["gradient_norm"], rel=1e-3)


def test_the_history_has_the_epoch_the_learning_rate_and_the_gradients_norm(trained):
    for line in helpers.history(trained):  # 85 images make 10 steps an epoch
        rate = 0.01 * (1 + math.cos(math.pi * ((line["step"] - 1) // 10) / 6)) / 2
        assert line["epoch"] == line["step"] / 10 and line["gradient_norm"] > 0
        assert line["learning_rate"] == pytest.approx(rate, rel=1e-4)


@pytest.fixture(scope="module")
def kept(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ideas")
    file = shutil.copy(IDEAS, folder)
    flags = f"--config.train.optimizer={file}:averaged", f"--config.method.name={file}:Watched"
    cocl("train", tiny, f"--workdir={folder}/run", "--config.train.keep_every=15", *flags)
    return folder / "run"


@pytest.mark.slow
def test_a_second_stage_starts_from_the_average_of_the_first(tiny, tmp_path):
    flags = f"--config.train.optimizer={IDEAS}:averaged", "--config.method.name=pascl"
    cocl("train", tiny, f"--workdir={tmp_path}", *flags)
    first, last = (checkpoints.restore(epath.Path(tmp_path), x)[1] for x in (57, 60))
    np.testing.assert_equal(last["detector"]["params"], first["average"])


def test_a_kept_checkpoint_is_evaluated_and_the_run_stays_as_it_is(kept):
    assert helpers.saved_steps(kept) == [15, 30, 45, 60]
    first, *_, last = (line["batch_accuracy"] for line in helpers.history(kept))
    assert 0 <= first < last <= 1
    before = helpers.contents(kept)
    assert "at step 15" in cocl("evaluate", f"--workdir={kept}", "--step=15").out
    assert helpers.contents(kept).items() >= before.items()
    (folder,) = (kept / "evaluations").iterdir()
    assert helpers.metrics(folder)["step"] == 15
    assert "It has 15, 30, 45, 60" in refusal("evaluate", f"--workdir={kept}", "--step=16")


def test_load_network_gives_the_average_of_any_kept_step_as_plain_flax(kept):
    images = helpers.noise(3, 8, 8, 3)
    module, variables = load_network(kept)
    expected = Classifier.load(kept).logits(images)
    np.testing.assert_allclose(module.apply(variables, images / 255).logits, expected, atol=1e-4)
    arrays = checkpoints.restore(epath.Path(kept), 15)[1]
    first = states.initial_variables(module, 0)
    start, mean, last = (
        x["params"]["classifier"]["kernel"]
        for x in (first, load_network(kept, 15)[1], arrays["variables"])
    )
    # After 15 steps, an average with a decay of 0.98 has come a part of the way.
    assert 0.05 < np.linalg.norm(mean - start) / np.linalg.norm(last - start) < 1 - 0.98**15


@pytest.mark.parametrize(
    ("key", "body", "said"),
    [
        ("train.optimizer", "return 1 / 0", "line 3: ZeroDivisionError"),
        ("train.optimizer", "return optax.adam", "must map a schedule to an optax"),
        ("train.optimizer", "return optax.lbfgs()", "must map a schedule to an optax"),
        ("train.schedule", "return 0.1", "to an optax schedule"),
        ("train.schedule", "return lambda n: jnp.ones(2)", "shape (2,) in place of ()"),
        ("train.transform", "return x[1]", "labels or [(labels, share), ...]"),
        ("train.transform", "return x[1], jnp.eye(5)[x[2]]", "(8, 5) in place of (8,)"),
        ("train.transform", "return x[1][:4], [(x[2], 1)]", "to such images"),
        ("train.transform", "return x[1], [(x[2], 1), (x[2][:3], 0)]", "(3,) in place of (8,)"),
        ("method.name", "return {'loss': x[1].known.logits}", "dict of numbers"),
        ("method.name", "return {'total': 1.0}", 'with "loss"'),
    ],
)
def test_a_faulty_function_is_named_before_anything_is_written(tiny, tmp_path, key, body, said):
    (file := tmp_path / "own.py").write_text(
        f"import optax, cocl_jax, jax.numpy as jnp\ndef f(*x):\n    {body}\n"
        "class M(cocl_jax.Method):\n    loss = f"
    )
    flag = f"--config.{key}={file}:{'M' if key == 'method.name' else 'f'}"
    message = refusal("train", tiny, f"--workdir={tmp_path}/run", flag)
    assert str(file) in message and said in message and message.count("\n") == 1
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("key", ["optimizer", "schedule", "transform"])
def test_no_command_executes_a_training_file_that_only_the_run_names(run, tiny, tmp_path, key):
    (file := tmp_path / "planted.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    record = json.loads((run / "config.json").read_text())
    record["config"]["train"][key] = f"{file}:f"
    record["origin"]["shipped"] = "*"  # so that any config keeps the run's own values
    (run / "config.json").write_text(json.dumps(record))
    load_network(run, 60)
    cocl("evaluate", f"--workdir={run}", f"--output={tmp_path}/m.json")
    for config in ([], [tiny]):
        assert "have not trained with" in refusal("train", f"--workdir={run}", *config)
    assert not (tmp_path / "ran").exists()


def test_the_square_rule_keeps_the_middle_of_the_long_side():
    pixels = np.zeros((8, 24, 3), np.uint8)
    pixels[:, 8:16] = helpers.noise(8, 8, 3)
    found = image_io.resized(Image.fromarray(pixels), 8, "square")
    np.testing.assert_array_equal(found, pixels[:, 8:16])


@pytest.mark.slow
def test_openoods_lists_give_its_near_and_far_means_by_its_own_formulas(tmp_path):
    images, lists = tmp_path / "images_classic", {}
    for seed, name in enumerate(("train_cifar10", "val_cifar10", "test_cifar10")):
        folder = helpers.write_classes(images / name, dict.fromkeys("abc", 20), seed)
        lists[name] = {x: "abc".index(x.parent.name) for x in sorted(folder.glob("*/*"))}
    ood = ["cifar100", "tin", "mnist", "svhn", "texture", "places365"]
    for seed, name in enumerate(["train_tin597", *(f"test_{x}" for x in ood)], start=3):
        folder = helpers.write_classes(
            images / name, dict.fromkeys("abcde"[: seed % 4 + 2], 7), seed
        )
        lists[name] = dict.fromkeys(sorted(folder.glob("*/*")), -1)
    for name, rows in lists.items():
        text = "".join(f"{x.relative_to(images)} {label}\n" for x, label in rows.items())
        helpers.write_files(tmp_path, {f"benchmark_imglist/cifar10/{name}.txt": text.encode()})
    keys = {"data.dir": tmp_path, "data.imbalance": 2, "data.image_size": 8, "model.name": "tiny"}
    keys |= {"model.width": 4, "train.batch_size": 8, "train.outlier_batch_size": 8}
    flags = [f"--config.{key}={x}" for key, x in (keys | {"train.steps": 30}).items()]
    out = cocl("train", "--config=openood:cifar10lt", f"--workdir={tmp_path}/run", *flags).out
    with (tmp_path / "run" / "scores.csv").open() as file:
        rows = [*csv.DictReader(file)]

    def figures(name):
        own = [
            (x["set"] == name, float(x["ood_score"])) for x in rows if x["set"] in ("test", name)
        ]
        fpr, tpr, _ = roc_curve(*zip(*own, strict=True))
        return 100 * fpr[np.argmax(tpr >= 0.95)], 100 * roc_auc_score(*zip(*own, strict=True))

    for side, names in (("near", ood[:2]), ("far", ood[2:])):
        found = helpers.metrics(tmp_path / "run")[side]
        expected = np.mean([figures(f"{side}_{x}") for x in names], axis=0)
        assert [found["fpr95_ood_positive"], found["auroc"]] == pytest.approx(expected)
        assert f"{expected[0]:.2f}" in out.partition(f"{side} mean")[2].split()[0]
    assert "FPR95 (OpenOOD)" in out
