"""Low-rank adapters: their gradients, their folding, and a run that is trained with them."""

import jax
import numpy as np
import onnxruntime
import pytest
from etils import epath
from flax.traverse_util import flatten_dict

from cocl_jax import Classifier, UserError, load_network, methods
from cocl_jax.encoders import adapters, pretrained, vit
from cocl_jax.runs import checkpoints
from cocl_jax.training import parallel, plan, states
from cocl_jax.training.trainer import build_step
from tests import helpers
from tests.helpers import cocl


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("bfloat16", 2e-2)])
@pytest.mark.parametrize("shape", [(1, 8, 8, 1), (3, 64, 16, 2), (130, 64, 256, 16), (9, 5, 3, 7)])
def test_the_gradients_are_those_of_the_formula(dtype, tolerance, shape):
    (rows, inputs, outputs, rank), rng = shape, np.random.default_rng(0)
    sizes = (rows, inputs), (inputs, outputs), (rank, inputs), (rank, outputs), (rows, outputs)
    x, kernel, down, up, dy = (rng.normal(size=size).astype("f") for size in sizes)

    def both(x, down, up):
        y, back = jax.vjp(
            lambda x, *own: adapters.product(x.astype(dtype), kernel, *own), x, down, up
        )
        return y, *back(dy)

    merged = kernel + down.T @ up / rank
    expected = x @ merged, dy @ merged.T, up @ dy.T @ x / rank, down @ x.T @ dy / rank
    for ours, theirs in zip(jax.jit(both)(x, down, up), expected, strict=True):
        assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)


@pytest.mark.parametrize("options", [{}, {"activation": "swiglu", "registers": 2}, {"pools": True}])
def test_new_adapters_change_nothing_and_trained_ones_fold_into_the_kernels(options):
    module = vit.VisionTransformer(vit.Variant(16, 2, 2, 32, patch=4, grid=2, **options))
    x = np.random.default_rng(0).normal(size=(3, 8, 8, 3))
    plain = module.init(jax.random.key(0), x, False)["params"]
    apply = jax.jit(lambda params: module.apply({"params": params}, x, True))
    added = adapters.added(plain, 2, seed=0)
    assert sum(path[-1] == "adapter_up" for path in flatten_dict(added)) == 2 * 6
    np.testing.assert_allclose(apply(added), apply(plain), atol=1e-6)
    moved = jax.tree.map_with_path(
        lambda path, x: x + 0.1 * (path[-1].key == "adapter_up") * np.cos(np.arange(x.shape[-1])),
        added,
    )
    assert abs(apply(moved) - apply(plain)).max() > 1e-3
    assert jax.tree.structure(adapters.folded(moved)) == jax.tree.structure(plain)
    np.testing.assert_allclose(apply(adapters.folded(moved)), apply(moved), atol=1e-5)


@pytest.fixture(scope="module")
def small(keys):
    own = {"model.input_size": 28, "model.adapter_rank": 2, "data.image_size": 8}
    return keys | own | {"train.min_steps": 12, "train.epochs": 1, "train.batch_size": 8}


@pytest.mark.parametrize("name", methods.METHODS)
def test_with_any_method_only_adapters_and_heads_have_optimiser_state(small, name):
    settings = helpers.settings("adapters:cifar10lt", small | {"method.name": name})
    assert settings.model.classifier == ("linear" if name == "patt" else "cosine")
    counts, devices = np.array([9, 5, 3, 2, 1]), parallel.spread("jit")
    for phase in plan.plan(settings.method, settings.train, 20):
        state = states.state_shapes(step := build_step(settings, phase, counts, devices))
        paths = [jax.tree_util.keystr(x) for x, _ in jax.tree.leaves_with_path(state.optimizer)]
        assert all("adapter" in x for x in paths if "backbone" in x)
        assert any("classifier" in x for x in paths)
        assert phase.start or any("adapter" in x for x in paths)
        terms = jax.eval_shape(step.one, state, states.data_shapes(step, state, 20, 9, False))[1]
        assert terms["loss"].shape == ()


@pytest.fixture(scope="module")
def command(photos, small):
    flags = [f"--config.{key}={x}" for key, x in small.items()]
    return "train", f"--config=adapters:{photos}/tiny.py", *flags


@pytest.fixture(scope="module")
def adapted(command, tmp_path_factory):
    path = tmp_path_factory.mktemp("adapters") / "run"
    cocl(*command, f"--workdir={path}", "--config.model.dtype=float32")
    return path


def test_training_moves_the_adapters_alone_and_the_model_has_them_folded(adapted):
    model = Classifier.load(adapted)
    before = flatten_dict(pretrained.load_backbone(model.settings.model, False)["params"])
    saved = checkpoints.restore(epath.Path(adapted))[1]["variables"]["params"]["backbone"]
    after, folded = (
        flatten_dict(saved),
        flatten_dict(load_network(adapted)[1]["params"]["backbone"]),
    )
    assert folded.keys() == before.keys()
    assert all(np.array_equal(x, after[path]) for path, x in before.items())
    layer = saved["block00"]["fc1"]
    change = layer["adapter_down"].T @ layer["adapter_up"] / 2
    assert abs(change).max() > 1e-4
    np.testing.assert_allclose(
        folded["block00", "fc1", "kernel"] - layer["kernel"], change, atol=1e-7
    )
    assert helpers.metrics(adapted)["accuracy"]["all"] > 90


@pytest.mark.slow
def test_such_a_run_is_saved_explained_and_exported_like_any_other(adapted, photos, tmp_path):
    model, images = Classifier.load(adapted), helpers.noise(3, 8, 8, 3)
    model.save(tmp_path / "a.cocl")
    assert Classifier.load(tmp_path / "a.cocl").predict(images) == model.predict(images)
    (why,) = model.explain(photos / "test" / "robin" / "00.png")
    assert why.neighbors[0].label == "robin" and np.isfinite(why.heatmap).all()
    model.export(tmp_path / "a.onnx")
    found = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(["logits"], {"images": images})
    module, variables = load_network(tmp_path / "a.cocl")
    np.testing.assert_allclose(found[0], module.apply(variables, images / 255).logits, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["jit", "pmap"])
def test_two_devices_train_the_same_adapters_with_a_transform(command, mode, tmp_path):
    flags = "--config.model.dtype=float32", "--config.train.optimizer=sgd", "--config.train.steps=4"
    flags += (f"--config.train.transform={helpers.ROOT}/examples/ideas.py:cutmix",)
    cocl(*command, *flags, f"--workdir={tmp_path}/one")
    two = f"--workdir={tmp_path}/two", f"--config.parallel={mode}"
    helpers.finish(helpers.start(*command, *flags, *two, devices=2))
    one, two = (helpers.state(tmp_path / name) for name in ("one", "two"))
    np.testing.assert_allclose(one, two, atol=2e-4, rtol=1e-3)


def test_the_cpus_kernels_do_not_pass_over_adapters():
    module, x = vit.VisionTransformer(vit.Variant(64, 1, 1, 256, 4, 2)), helpers.noise(2, 8, 8, 3)
    params = adapters.added(module.init(jax.random.key(0), x, False)["params"], 2, seed=0)
    params["block00"]["fc2"]["adapter_up"][:, ::2] = 1
    found = module.clone(cpu_kernels=True).apply({"params": params}, x, False)
    expected = module.apply({"params": adapters.folded(params)}, x, False)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_adapters_need_a_pretrained_transformer():
    for overrides in ({"model.name": "resnet18"}, {"model.pretrained": ""}):
        with pytest.raises(UserError, match="adapter_rank needs one pretrained transformer"):
            helpers.settings("adapters:cifar10lt", overrides)


@pytest.mark.parametrize("name", ["", ":photos", ":imagenetlt", ":stand_in:cifar10lt", ":demo"])
def test_adapters_go_on_any_config_at_a_size_that_the_transformer_takes(name):
    model = helpers.settings(f"adapters{name}").model
    assert model.adapter_rank and (model.input_size or model.image_size) % 14 == 0
