"""What can be shown of the GPU and TPU path without one."""

import dataclasses
import logging
import os
import re
import subprocess
import sys
from concurrent import futures
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from etils import epath

import cocl_jax
from cocl_jax import Classifier, base_config, steps
from cocl_jax.classifier import extractor
from cocl_jax.cli import process
from cocl_jax.encoders import backbones, vit
from cocl_jax.encoders.backbones.base import Placement
from cocl_jax.runs.config import resolve
from cocl_jax.runs.settings import Settings
from cocl_jax.support.compiling import dtype_for
from cocl_jax.training import loop, parallel, plan, states, trainer
from cocl_jax.training.step import Data, State, Step
from cocl_jax.training.trainer import build_step
from tests import helpers


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "platform"),
    [("cifar100lt", "tpu"), ("cifar100lt", "cuda"), ("plus:cifar100lt", "tpu")],
)
def test_a_full_size_step_lowers_to_native_bfloat16_convolutions_with_no_callback(name, platform):
    resolved, counts = Settings.of(resolve(base_config(name), {})), np.arange(100, 0, -1)
    devices = dataclasses.replace(parallel.spread("jit"), platform=platform)
    (phase,) = plan.plan(resolved.method, resolved.train, 10847)
    step, shape = build_step(resolved, phase, counts, devices), jax.ShapeDtypeStruct
    state = jax.eval_shape(
        lambda: states.begin_phase(step, 0, states.initial_variables(step.network, 0), {})
    )
    data = Data(
        shape((10847, 32, 32, 3), "uint8"),
        shape((10847,), "int32"),
        shape((300_000, 32, 32, 3), "uint8"),
    )
    exported = jax.export.export(step.compiled, platforms=[platform])(
        state, data, shape((), "int32")
    )
    text = exported.mlir_module()
    convolutions = re.findall(r"stablehlo\.convolution.*: \((.*)\) -> (\S*)", text)
    assert len(convolutions) == 20 * 3 - 1  # each layer and its two gradients, less the images'
    assert all("f32" not in "".join(types) and "bf16" in types[1] for types in convolutions)
    assert step.loops and not re.search(r"@\w*callback|stablehlo\.(infeed|outfeed|send)", text)
    assert text.count("tf.aliasing_output") + text.count("jax.buffer_donor") == len(
        jax.tree.leaves(state)
    )
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state.variables)} == {"float32"}


@pytest.mark.slow
def test_many_steps_a_call_compile_once_move_no_images_and_end_the_same(
    photos, trained, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(Step, "loops", True)
    monkeypatch.setattr(loop, "steps_between_looks", lambda platform: 5)
    uploads, advance, replicate = [], loop.advance, parallel.Jit.replicate

    def counting(self, tree):
        uploads.append(sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(tree)))
        with jax.transfer_guard_host_to_device("allow"):
            return replicate(self, tree)

    def in_this_thread(function):
        (future := futures.Future()).set_result(function())
        return future

    def guarded(*arguments):
        with jax.transfer_guard_host_to_device("disallow_explicit"):
            return advance(*arguments)

    monkeypatch.setattr(parallel.Jit, "replicate", counting)
    monkeypatch.setattr(loop, "advance", guarded)
    monkeypatch.setattr(trainer, "in_background", in_this_thread)  # where compiling is logged
    with steps.Run.open(resolve(base_config(f"{photos}/tiny.py"), {}), epath.Path(tmp_path)) as run:
        data, method = steps.read(run), run.settings.method
        network = steps.build_network(run.settings.model, method, data.train.counts())
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            steps.train(network, method, data, run)
    assert len(re.findall(r"Compiling .*uint8\[85,8,8,3\]", caplog.text)) == 1
    assert uploads[0] == (85 + 40) * 8 * 8 * 3 + 85 * 4  # the data, then the state,
    assert uploads[2:] == [4] * 17  # and after that only each call's number of steps
    expected = [pytest.approx(line["loss"], rel=0.02) for line in helpers.history(trained)]
    assert [line["loss"] for line in helpers.history(tmp_path)] == expected


@pytest.mark.slow
def test_bfloat16_learns_too(tiny, trained, tmp_path, monkeypatch):
    for module in ("encoders.backbones.resnet", "training.step"):
        monkeypatch.setattr(f"cocl_jax.{module}.dtype_for", lambda x, _: dtype_for(x, "tpu"))
    without_ynn = {"xla_cpu_experimental_ynn_fusion_type": ""}  # the CPU kernels that get it wrong
    for module in ("training.parallel", "classifier.extractor"):
        monkeypatch.setattr(f"cocl_jax.{module}.compiler_options", lambda _: without_ynn)
    helpers.cocl("train", tiny, f"--workdir={tmp_path}")
    assert helpers.metrics(tmp_path)["accuracy"]["all"] > 70
    assert helpers.history(tmp_path)[0]["loss"] != helpers.history(trained)[0]["loss"]


def assert_exact_products(text):
    products = re.findall(r"stablehlo\.(?:convolution|dot_general).*", text)
    assert products and all("HIGHEST" in line and "bf16" not in line for line in products)


def test_verdicts_and_exports_are_computed_in_full_precision_on_a_tpu(run):
    helpers.cocl("export", f"--workdir={run}", f"--output={run}/a.stablehlo")
    exported = jax.export.deserialize(bytearray((run / "a.stablehlo").read_bytes()))
    assert_exact_products(exported.mlir_module())
    classifier = Classifier.load(run)
    extractor = classifier.encoder.placed(Placement("tpu"))
    whole = jax.jit(
        lambda pixels: tuple(classifier.head(extractor(classifier.encoder.weights, pixels))[0])
    )
    lowered = jax.export.export(whole, platforms=["tpu"])(helpers.noise(2, 8, 8, 3))
    assert_exact_products(lowered.mlir_module())


def test_float32_training_multiplies_in_float32(photos):
    resolved = Settings.of(resolve(base_config(f"{photos}/tiny.py"), {"model.dtype": "float32"}))
    devices = dataclasses.replace(parallel.spread("jit"), platform="tpu")
    (phase,) = plan.plan(resolved.method, resolved.train, 9)
    step = build_step(resolved, phase, np.array([5, 3, 1]), devices)
    state = jax.eval_shape(
        lambda: states.begin_phase(step, 0, states.initial_variables(step.network, 0), {})
    )
    data = Data(helpers.noise(9, 8, 8, 3), np.zeros(9, np.int32), helpers.noise(9, 8, 8, 3))
    lowered = jax.export.export(jax.jit(step.one), platforms=["tpu"])(state, data)
    assert_exact_products(lowered.mlir_module())


@pytest.mark.slow
def test_a_fall_back_to_the_cpu_is_said_with_its_cause(tmp_path):
    broken = b"def initialize():\n    raise RuntimeError('cuInit failed: driver too old')\n"
    helpers.write_files(tmp_path, {"jax_plugins/broken.py": broken})
    script = (
        "from cocl_jax.cli import process; process.configure(); import jax\n"
        "jax._src.hardware_utils.has_visible_nvidia_gpu = lambda: True\n"
        "jax._src.xla_bridge._backend_factories.pop('tpu', None)\n"  # it would look for a pod
        "jax.devices(); print(process.allocator.keep_freed_memory.cache_info().misses)"
    )
    environment = os.environ | {"JAX_PLATFORMS": "", "PYTHONPATH": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    )
    assert "THIS RUNS ON THE CPU" in result.stderr and "driver too old" in result.stderr
    assert result.stdout == "0\n"  # a host with an accelerator's plugin keeps its allocator
    assert process.expects_cpu({"JAX_PLATFORMS": "cpu"})


def test_an_accelerators_step_has_no_inner_loop_and_draws_what_a_cpus_does():
    keys = {"model.name": "stem_only", "model.cpu_convolution": False, "model.dtype": "float32"}
    keys |= {"train.batch_size": 4, "train.outlier_batch_size": 4}
    resolved, counts = Settings.of(resolve(base_config("cifar10lt"), keys)), np.array([5, 3, 1])
    (phase,) = plan.plan(resolved.method, resolved.train, 9)
    data = Data(helpers.noise(9, 8, 8, 3), np.arange(9) % 3, helpers.noise(9, 8, 8, 3, seed=1))
    state, found = State(np.int32(3), jax.random.PRNGKey(0), {}, {}, {}), {}
    for platform in ("cpu", "gpu"):
        devices = dataclasses.replace(parallel.spread("jit"), platform=platform)
        inputs = jax.jit(build_step(resolved, phase, counts, devices).inputs)
        found[platform] = inputs(state, data)
    assert (
        "stablehlo.while"
        not in jax.export.export(inputs, platforms=["cuda"])(state, data).mlir_module()
    )
    for ours, expected in zip(found["gpu"], found["cpu"], strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", [[], ["--config.data.device_megabytes=0"], ["--config.data.balance=1"]]
)
def test_a_command_compiles_the_step_once_and_the_scoring_once(tiny, tmp_path, more):
    flags = (
        f"--workdir={tmp_path}",
        "--config.data.validation=test",
        "--config.train.validate_every=20",
    )
    environment = {"JAX_LOG_COMPILES": "1", "COCL_DEBUG": "1"}
    said = helpers.finish(helpers.start("train", tiny, *flags, *more, env=environment)).err
    of_images = re.findall(r"Compiling .*uint8\[\d+,(?:1,)?8,8,3\].*", said)
    assert "Validation: " in said and len(of_images) == 2


def test_the_next_batch_is_sent_before_the_last_is_fetched(monkeypatch):
    events, get, double = [], jax.device_get, extractor.jitted(lambda factor, x: factor * x)
    monkeypatch.setattr(jax, "device_get", lambda x: events.append("fetch") or get(x))
    batched = extractor.Batched(lambda *x: events.append("send") or double(*x), 2, per_device=4)
    np.testing.assert_array_equal(batched(np.arange(10)), 2 * np.arange(10))
    assert events == ["send", "send", "fetch", "send", "fetch"]


def test_fused_attention_gives_the_features_of_the_plain_one():
    variant, x = vit.Variant(64, 2, 2, 256), helpers.noise(3, 42, 42, 3) / np.float32(255)
    plain, fused = (vit.VisionTransformer(variant, fused=name) for name in (None, "xla"))
    variables = jax.jit(plain.init, static_argnums=2)(jax.random.key(0), x, False)
    variables = jax.tree.map(lambda x: 5 * x, variables)  # so that the attention is not uniform
    found = [jax.jit(net.apply, static_argnums=2)(variables, x, False) for net in (plain, fused)]
    np.testing.assert_allclose(*found, atol=1e-3)


@pytest.mark.parametrize(
    ("capability", "dtype", "expected"),
    [
        ("9.0", "auto", "cudnn"),
        ("12.0", "auto", "cudnn"),
        ("9.0", "float32", None),
        ("7.5", "auto", None),
        ("gfx90a", "auto", None),
    ],
)
def test_attention_is_fused_where_cudnn_can(capability, dtype, expected, monkeypatch):
    model = helpers.settings("photos:fast", {"model.dtype": dtype}).model
    gpu = SimpleNamespace(compute_capability=capability)
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    assert backbones.of(model).build(model, Placement("gpu")).fused == expected


@pytest.mark.parametrize(("command", "expected"), [("serve", "false"), ("train", None)])
def test_only_training_reserves_a_gpus_memory(command, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", {"JAX_PLATFORMS": "cpu"})
    process.configure(command)
    assert os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") == expected


@pytest.mark.slow
def test_64_bits_in_the_callers_jax_change_nothing(photos, tmp_path):
    config = base_config(f"{photos}/tiny.py")
    config.model.cpu_convolution, config.data.color_jitter = True, True
    usual = cocl_jax.train_and_evaluate(config, tmp_path / "32")
    verdicts = Classifier.load(tmp_path / "32").predict(photos / "ood")
    jax.config.update("jax_enable_x64", True)
    try:
        assert cocl_jax.train_and_evaluate(config, tmp_path / "64") == usual
        classifier = Classifier.load(tmp_path / "64")
        assert classifier.predict(photos / "ood") == verdicts
        classifier.export(tmp_path / "model.onnx")
    finally:
        jax.config.update("jax_enable_x64", False)
