import functools
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cocl_jax import Classifier, Method
from cocl_jax.encoders import vit
from cocl_jax.encoders.backbones.base import Placement
from cocl_jax.encoders.kernels import library
from cocl_jax.encoders.resnet import ResNet
from cocl_jax.methods.base import build_network
from cocl_jax.runs.config import SHIPPED
from cocl_jax.support.compiling import cpu_has_bfloat16
from tests import helpers
from tests.helpers import cocl, saved_steps

needs_a_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")


def assert_close(ours, expected, tolerance):
    for got, wanted in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=0, atol=tolerance * np.abs(wanted).max())


def tolerances():
    """As shares of the largest value. Winograd's transforms magnify bfloat16's 2**-9 tenfold."""
    assert library.load()
    return {jnp.float32: 2e-5} | ({jnp.bfloat16: 0.04} if library.has_bfloat16() else {})


def with_gradients(function, inputs, dy):
    y, backward = jax.vjp(function, *inputs)
    return jax.tree.map(lambda x: x.astype("f"), (y, backward(dy.astype(y.dtype))))


def assert_convolves_as_xla_does(shape, side, stride, features):
    rng = np.random.default_rng(0)
    x, kernel = (rng.normal(size=s).astype("f") for s in (shape, (side, side, shape[-1], features)))

    def xla(x, kernel):
        padding, layout = [(side // 2,) * 2] * 2, ("NHWC", "HWIO", "NHWC")
        return lax.conv_general_dilated(x, kernel, (stride,) * 2, padding, dimension_numbers=layout)

    def ours(dtype, x, kernel):
        return library.convolve(x.astype(dtype), kernel, None, None, stride, False)[0]

    dy = rng.normal(size=jax.eval_shape(xla, x, kernel).shape).astype("f")
    run = functools.partial(jax.jit(with_gradients, static_argnums=0), inputs=(x, kernel), dy=dy)
    expected = run(xla)
    for dtype, tolerance in tolerances().items():
        assert_close(run(functools.partial(ours, dtype)), expected, tolerance)


@needs_a_compiler
@pytest.mark.parametrize(
    ("shape", "side", "stride", "features"),
    [
        ((13, 32, 32, 16), 3, 1, 16),  # the kernel's gradient comes in parts
        ((5, 7, 9, 32), 3, 1, 48),  # neither the tiles nor the last chunk are full
        ((1, 4, 4, 144), 3, 1, 160),  # one chunk, and the gradient comes in blocks
        ((33, 2, 3, 80), 3, 1, 16),
        ((2, 8, 12, 3), 3, 1, 16),
        ((17, 9, 7, 32), 3, 2, 16),
        ((3, 1, 1, 16), 3, 2, 32),
        ((16, 3, 3, 48), 1, 2, 32),
        ((1, 5, 5, 16), 1, 1, 272),
        ((3, 9, 10, 3), 7, 2, 16),
    ],
)
def test_a_convolution_has_the_values_and_gradients_of_xlas(shape, side, stride, features):
    assert_convolves_as_xla_does(shape, side, stride, features)


@needs_a_compiler
@pytest.mark.slow
def test_so_has_every_convolution_of_the_shipped_networks(monkeypatch):
    shapes, convolve = set(), library.convolve

    def noted(x, kernel, shift, addend, stride, relu):
        shapes.add((x.shape, len(kernel), stride, kernel.shape[-1]))
        return convolve(x, kernel, shift, addend, stride, relu)

    with monkeypatch.context() as patch:
        patch.setattr(library, "convolve", noted)
        for name in sorted({file.stem for file in SHIPPED.glob("*.py")} - {"plus"}):
            model = helpers.settings(name).model
            if model.name.startswith("resnet"):
                network = build_network(model, Method(), np.ones(2)).placed(Placement("cpu"))
                x = np.zeros((3, model.image_size, model.image_size, 3), "f")
                jax.eval_shape(network.init, jax.random.key(0), x)
    assert {((3, 4, 4, 512), 3, 1, 512), ((3, 7, 7, 2048), 1, 1, 512)} < shapes
    for shape in sorted(shapes):
        assert_convolves_as_xla_does(*shape)


@needs_a_compiler
@pytest.mark.parametrize(("has_addend", "relu"), [(False, False), (False, True), (True, True)])
def test_batch_norm_has_the_values_and_gradients_of_its_formula(has_addend, relu):
    rng = np.random.default_rng(0)
    # Bfloat16 holds these exactly, so that its ReLU cuts where float32's does.
    x, addend, dy = rng.normal(1, 2, (3, 7, 31, 33, 48)).astype(jnp.bfloat16).astype("f")
    inputs = x, *rng.normal(size=(2, 48)).astype("f"), addend if has_addend else None

    def formula(x, scale, bias, addend):
        y = (x - x.mean((0, 1, 2))) / jnp.sqrt(x.var((0, 1, 2)) + 1e-5) * scale + bias
        y += addend if has_addend else 0
        return jax.nn.relu(y) if relu else y

    def ours(dtype, x, scale, bias, addend):
        x, addend = jax.tree.map(lambda x: x.astype(dtype), (x, addend))
        return library.batch_norm(x, scale, bias, addend, relu)[0]

    run = functools.partial(jax.jit(with_gradients, static_argnums=0), inputs=inputs, dy=dy)
    for dtype, tolerance in tolerances().items():
        assert_close(run(functools.partial(ours, dtype)), run(formula), min(tolerance, 2**-7))


@needs_a_compiler
@pytest.mark.parametrize("train", [True, False])
def test_a_network_has_the_gradients_and_statistics_of_flaxs(train):
    assert library.load()
    # At width 8, the first stage's channels are padded, and the others' are not.
    ours, plain = ResNet("tiny", 8, cpu_kernels=True), ResNet("tiny", 8)
    rng = np.random.default_rng(0)
    x, dy = (rng.normal(size=s).astype("f") for s in ((4, 16, 16, 3), (4, 8, 8, 64)))
    variables = jax.jit(ours.init, static_argnums=2)(jax.random.key(0), x, True)
    assert_close(variables, jax.jit(plain.init, static_argnums=2)(jax.random.key(0), x, True), 0)
    variables = jax.tree.map(lambda p: p + rng.normal(0, 0.1, p.shape).astype("f"), variables)

    def results(network, params, x):
        def loss(params, x):
            both = variables | {"params": params}
            y, state = network.apply(both, x, train, stop=4, mutable="batch_stats")
            return (y * dy).sum(), (y, state)

        return jax.grad(loss, (0, 1), has_aux=True)(params, x)

    run = jax.jit(results, static_argnums=0)
    assert_close(run(ours, variables["params"], x), run(plain, variables["params"], x), 1e-4)


@needs_a_compiler
def test_a_network_that_trains_in_bfloat16_predicts_in_float32():
    assert library.load()
    ours, plain = ResNet("tiny", 16, dtype=jnp.bfloat16, cpu_kernels=True), ResNet("tiny", 16)
    x = helpers.noise(2, 8, 8, 3) / np.float32(255)
    variables = jax.jit(plain.init, static_argnums=2)(jax.random.key(0), x, False)
    both = [jax.jit(each.apply, static_argnums=2)(variables, x, False) for each in (ours, plain)]
    assert_close(*both, 2e-5)


@needs_a_compiler
@pytest.mark.skipif(not cpu_has_bfloat16(), reason="the processor has no bfloat16")
@pytest.mark.parametrize(
    ("tokens", "width", "is_last"),
    [(2, 64, False), (65, 128, False), (257, 64, True), (192, 64, False)],
)
def test_a_transformers_block_is_jaxs_to_the_rounding_of_bfloat16(tokens, width, is_last):
    assert library.load("transformer")
    variant = vit.Variant(width, 1, width // 64, 4 * width)
    rng, shapes = (
        np.random.default_rng(0),
        jax.eval_shape(lambda: vit._new_block(jax.random.key(0), variant)),
    )
    block = jax.tree.map(
        lambda x: rng.normal(0, 1 if x.ndim == 1 else x.shape[0] ** -0.5, x.shape).astype("f"),
        shapes,
    )
    x = rng.normal(size=(3, tokens, width)).astype("f")
    ours = vit._kernel_block(block, x, is_last)
    assert_close(ours, vit._block(block, x, variant, np.float32, is_last), 0.02)
    np.testing.assert_array_equal(vit._kernel_block(block, x[2:], is_last), ours[2:])


@needs_a_compiler
def test_processes_that_start_together_build_once(tmp_path, monkeypatch):
    (tmp_path / "tiny.cc").write_text('extern "C" int answer() { return 42; }')
    (tmp_path / "cxx").write_text(f'echo "$@" >> {tmp_path}/calls; exec c++ "$@"')
    monkeypatch.setenv("CXX", f"sh {tmp_path}/cxx")
    monkeypatch.setattr(library, "_FOLDER", tmp_path)
    with ThreadPoolExecutor(3) as pool:
        answers = pool.map(lambda _: library._open("tiny", tmp_path / "cache").answer(), range(3))
    assert [*answers] == [42] * 3 and (tmp_path / "calls").read_text().count("tiny.cc") == 1
    (tmp_path / "tiny.cc").write_text('extern "C" int answer() { return 43; }')
    assert library._open("tiny", tmp_path / "cache").answer() == 43


def backbone(platform="cpu", devices=1, **model):
    model = helpers.settings(None, {f"model.{key}": x for key, x in model.items()}).model
    return build_network(model, Method(), np.ones(2)).placed(Placement(platform, devices)).backbone


@needs_a_compiler
def test_the_kernels_serve_one_cpu_device_only():
    assert backbone().cpu_kernels
    assert not backbone(cpu_convolution=False).cpu_kernels
    assert not backbone(devices=2).cpu_kernels and not backbone("gpu").cpu_kernels


@needs_a_compiler
def test_only_the_kernels_train_in_bfloat16_on_a_cpu():
    assert backbone().dtype == (jnp.bfloat16 if cpu_has_bfloat16() else jnp.float32)
    for key in ({"dtype": "float32"}, {"cpu_convolution": False}):
        assert backbone(**key).dtype == jnp.float32
    assert backbone("gpu").dtype == jnp.bfloat16


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_compiler_training_says_so_and_goes_on(compiler, tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    monkeypatch.setattr(library, "_load", functools.cache(library._load.__wrapped__))
    monkeypatch.setattr(library, "_library", library._library.__wrapped__)
    kernels = "--config.model.cpu_convolution=true"
    messages = cocl("train", tiny, kernels, f"--workdir={tmp_path}", "--config.train.steps=1").err
    assert messages.count("Install g++") == 1
    assert saved_steps(tmp_path) == [1]


@needs_a_compiler
@pytest.mark.slow
@pytest.mark.skipif(len(getattr(os, "sched_getaffinity", lambda _: ())(0)) < 2, reason="one core")
def test_a_run_that_resumes_on_one_core_ends_on_the_same_bits(tiny, tmp_path):
    flags = [tiny, "--config.model.cpu_convolution=true", "--config.model.width=16"]
    flags += ["--config.data.image_size=32", "--config.train.epochs=1"]
    cocl("train", *flags, f"--workdir={tmp_path}/whole")
    cocl("train", *flags, f"--workdir={tmp_path}/parts", "--config.train.steps=2")
    one_core = [
        "taskset",
        "-c",
        str(min(os.sched_getaffinity(0))),
        sys.executable,
        "-m",
        "tests.helpers",
    ]
    subprocess.run(
        [*one_core, "train", *flags, f"--workdir={tmp_path}/parts"], check=True, cwd=helpers.ROOT
    )
    assert_close(
        *(
            Classifier.load(tmp_path / run).encoder.weights["variables"]
            for run in ("whole", "parts")
        ),
        0,
    )
