"""Candidates, drift, costs, comparisons, explanations, adding images, and 8 bits."""

import csv
import json
import shutil

import numpy as np
import onnxruntime
import pytest
from scipy.stats import norm
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

from cocl_jax import Classifier, OpenSetClassifier, UserError, fit
from cocl_jax.experiments import side_by_side
from cocl_jax.openset import drift, p_values
from tests import helpers
from tests.helpers import cocl, refusal


def gaussians(seed, counts=(150, 70, 30, 14, 8)):
    """A model of overlapping classes of unequal spread, and a source of new rows."""
    rng = np.random.default_rng(seed)
    centres, spreads = rng.normal(0, 0.4, (len(counts), 32)), rng.lognormal(0, 0.1, len(counts))

    def draw(labels):
        return centres[labels] + spreads[labels, None] * rng.normal(size=(len(labels), 32))

    labels = np.repeat(range(len(counts)), counts)
    return OpenSetClassifier().fit(draw(labels), labels, np.arange(len(labels))), draw


@pytest.fixture(scope="module")
def draws():
    return [*map(gaussians, range(8))]


@pytest.mark.slow
def test_candidates_hold_the_right_class_at_the_asked_rate(draws):
    labels, covered, sizes = np.repeat(range(5), 300), [], []
    for model, draw in draws:
        masks = model.candidates(x := draw(labels))
        assert masks[range(1500), model.predict(x)].all()
        covered.append(masks[range(1500), labels].reshape(5, -1).mean(axis=1))
        sizes.append(masks.sum(axis=1).mean())
    assert 0.93 < np.mean(covered) < 0.97 and np.mean(covered, axis=0)[3:].mean() > 0.92
    assert 1.1 < np.mean(sizes) < 3


@pytest.mark.slow
def test_drift_is_found_when_there_is_some_and_not_for_any_mix_of_classes():
    rng, alarms = np.random.default_rng(0), {0: [], 1: []}
    for model, draw in map(gaussians, range(40)):  # one model's false alarms come together
        for size in (20, 60, 60, 600) * 5:
            x = draw(rng.choice(5, size, p=rng.dirichlet([0.2] * 5)))
            for shift in (0, 1)[: 1 + (size == 60)]:
                p, best = model.p_value(x + 2 * shift), model.predict(x + 2 * shift)
                alarms[shift].append(drift.test(p, best, model.calibration_.usual).is_found)
    assert np.mean(alarms[0]) < 0.02 and np.mean(alarms[1]) > 0.9


@pytest.mark.parametrize(("miss_cost", "share"), [(1, 0.5), (10, 0.5), (3, 0.05)])
def test_the_best_acceptance_is_where_the_likelihood_ratio_meets_the_costs(miss_cost, share):
    scores = norm.ppf((np.arange(20_000) + 0.5) / 20_000) + 1.5  # known ones are standard normal
    limit = 0.75 + np.log((1 - share) / share / miss_cost) / 1.5
    found = p_values.cost_curve(norm.sf(scores), 0.001, miss_cost, share)
    assert found.best == pytest.approx(norm.cdf(limit), abs=0.011)


def test_paired_figures_are_scikit_learns_and_their_interval_is_the_normal_one():
    rng, labels = np.random.default_rng(0), np.repeat([0, 1, -1], [400, 400, 300])
    first = side_by_side.Outcomes(*rng.random((2, 1100)) < 0.8, rng.integers(0, 9, 1100) - labels)
    second = first._replace(is_right=first.is_right ^ (rng.random(1100) < 0.1))
    one, two = side_by_side.paired_bootstrap([first, second], labels, np.arange(1100))
    called = np.where(first.is_right, labels, 1 - labels)[:800]
    assert one["Accuracy"].value == pytest.approx(
        100 * balanced_accuracy_score(labels[:800], called)
    )
    assert one["AUROC"].value == pytest.approx(100 * roc_auc_score(labels < 0, first.scores))
    leads = 100 * (1.0 * second.is_right - first.is_right)[:800]
    expected = leads.mean() + np.array([0, -1.96, 1.96]) * leads.std() / 800**0.5
    np.testing.assert_allclose(two["Accuracy"][1:], expected, atol=0.25)
    assert two["AUROC"][1:] == (0, 0, 0)


@pytest.fixture(scope="module")
def run(keys, photos, tmp_path_factory):
    path, sets = tmp_path_factory.mktemp("run"), {"data.test": photos / "test"}
    fit(photos / "train", workdir=path, overrides=keys | sets | {"data.ood": photos / "ood"})
    return path


@pytest.mark.slow
def test_predict_gives_candidates_last_and_warns_of_drift(run, photos, tmp_path):
    said = cocl("predict", f"--workdir={run}", photos / "test")
    rows = [*csv.DictReader(said.out.splitlines())]
    assert [*rows[0]][-2:] == ["p_value", "candidates"] and "Drift" not in said.err
    assert all(json.loads(row["candidates"])[0] == row["label"].lstrip("'") for row in rows)
    assert "Drift: these 21" in cocl("predict", f"--workdir={run}", photos / "ood").err
    few = cocl("predict", f"--workdir={run}", photos / "test", "--acceptance=0.2").out
    assert few.count(",true,") == sum(float(row["p_value"]) <= 0.800001 for row in rows) > 40


@pytest.mark.slow
def test_threshold_and_compare_as_commands(run, trained, photos, tmp_path):
    command = "threshold", f"--workdir={run}", photos / "ood", f"--output={tmp_path}/a.html"
    assert "--acceptance=0.98" in cocl(*command, "--miss_cost=5").out  # 1 - 1 / 86 is the most
    assert "above 0" in refusal(*command, "--miss_cost=nan")
    Classifier.load(run).with_acceptance(0.5).save(tmp_path / "half.cocl")
    said = cocl("compare", run, tmp_path / "half.cocl", trained).out
    assert "103 known and 21 unknown" in said
    assert "*" in next(x for x in said.splitlines() if x.startswith("Known accepted"))
    assert "fitted on them" in refusal("compare", run, trained, f"--test={photos}/train")
    assert "--test" in refusal("compare", *[tmp_path / "half.cocl"] * 2)


def pasted(photos, corner):
    pixels = np.array(helpers.Image.open(photos / "test/robin/00.png").resize((84, 56)))
    pixels[28 * corner[0] :][:28, 42 * corner[1] :][:, :42] = 10, 10, 250
    return pixels


@pytest.mark.slow
def test_an_explanation_points_at_what_is_foreign_with_or_without_the_photos(run, photos, tmp_path):
    ours = Classifier.load(run)
    ours.save(tmp_path / "a.cocl"), ours.save(tmp_path / "b.cocl", thumbnails=True)
    (own,) = ours.explain(path := photos / "train/robin/03.png")
    assert own.neighbors[0] == (str(path), "robin", pytest.approx(1)) and len(own.neighbors) == 9
    assert own.prediction == ours.predict(path)[0] and np.median(own.heatmap) < 1
    assert Classifier.load(tmp_path / "a.cocl").explain(path)[0].heatmap is None
    for model in (ours, Classifier.load(tmp_path / "b.cocl")):
        for corner in np.ndindex(2, 2):
            (found,) = model.explain(pasted(photos, corner))
            row, column = np.unravel_index(found.heatmap.argmax(), (56, 84))
            assert found.prediction.label != "robin" or (row // 28, column // 42) == corner
    assert (
        b"03.png" not in (content := (tmp_path / "a.cocl").read_bytes()) and b"PNG" not in content
    )
    for name, count in (("a", 1), ("b", 12)):
        page = f"--output={tmp_path}/{name}.html"
        cocl("explain", f"--workdir={tmp_path}/{name}.cocl", path, photos / "tiny.py.png", page)
        text = (tmp_path / f"{name}.html").read_text()
        assert text.count("<img") == count and "Cannot be read" in text and "<script" not in text


@pytest.mark.slow
def test_a_trained_resnet_explains_itself_and_says_why_it_cannot_grow(trained, photos):
    ours = Classifier.load(trained)
    (found,) = ours.explain(pasted(photos, (0, 0)))
    assert found.heatmap.shape == (56, 84) and found.neighbors[0].label == found.prediction.label
    with pytest.raises(UserError, match="without training"):
        ours.add(photos / "ood", "noise")


@pytest.mark.slow
def test_adding_equals_fitting_afresh_and_needs_no_old_photo(keys, photos, tmp_path):
    shutil.copytree(photos / "train", tmp_path / "old")
    fit(tmp_path / "old", overrides=keys).save(tmp_path / "a.cocl")
    helpers.write_noise(tmp_path / "new/noise", 9, seed=5)
    helpers.save(tmp_path / "new/robin/zz.png", np.full((12, 12, 3), (210, 220, 50), np.uint8))
    shutil.copytree(tmp_path / "new", tmp_path / "old", dirs_exist_ok=True)
    afresh = fit(tmp_path / "old", overrides=keys)
    shutil.rmtree(tmp_path / "old")
    cocl("add", f"--workdir={tmp_path}/a.cocl", tmp_path / "new", f"--output={tmp_path}/b.cocl")
    added, new = Classifier.load(tmp_path / "b.cocl"), [photos / "test", photos / "ood"]
    assert added.class_names == afresh.class_names
    np.testing.assert_allclose(added.logits(new), afresh.logits(new), atol=1e-2)
    np.testing.assert_allclose(added.p_value(new), afresh.p_value(new), atol=1e-2)
    renamed = added.add(tmp_path / "new/noise", "static")
    assert renamed.class_names == (*sorted([*helpers.COUNTS, "static"]),)
    (found,) = renamed.explain(tmp_path / "new/noise/00.png")
    assert found.neighbors[0][1:] == ("static", pytest.approx(1)) and found.heatmap is not None


@pytest.mark.slow
def test_an_8_bit_file_is_smaller_and_judges_each_image_alone(run, photos, tmp_path):
    from onnxruntime.quantization import quantize_dynamic

    ours, paths = Classifier.load(run), sorted([*photos.glob("test/*/*"), *photos.glob("ood/*")])
    cocl("export", f"--workdir={run}", f"--output={tmp_path}/a.onnx", "--int8")
    ours.export(tmp_path / "plain.onnx")
    quantize_dynamic(tmp_path / "plain.onnx", tmp_path / "theirs.onnx")
    sizes = {x.stem: x.stat().st_size for x in tmp_path.glob("*.onnx")}
    saved = 3 * 2 * 12 * 64 * 64  # bytes, for the weights of two blocks
    assert max(sizes["a"], sizes["theirs"]) < sizes["plain"] - 0.7 * saved
    x = np.stack([ours.settings.decoder.resized(path.read_bytes()) for path in paths])
    session, rows = onnxruntime.InferenceSession(tmp_path / "a.onnx"), ours.predict(paths)
    labels, scores, unknown = session.run(["label", "ood_score", "is_unknown"], {"images": x})
    assert [ours.class_names[n] for n in labels[21:]] == [row.label for row in rows[21:]]
    assert (unknown != [row.is_unknown for row in rows]).sum() <= 3
    np.testing.assert_allclose(
        session.run(["ood_score"], {"images": x[30:31]})[0], scores[30], 1e-4
    )
    ours.save(tmp_path / "a.cocl")
    command = "export", f"--workdir={tmp_path}/a.cocl", f"--output={tmp_path}/b.onnx", "--int8"
    assert "not at hand" in refusal(*command)


@pytest.mark.slow
def test_the_report_opens_with_one_figure_for_strangers(run):
    text, found = (run / "report.html").read_text(), helpers.metrics(run)
    opening = text[text.index("How often is the class right?") : text.index("<table")]
    assert f"{100 - found['ood']['ood']['rejected']:.0f}% (probably" in opening
    assert "measured on 21 unknown images" in opening and "do next" in opening
    assert "FPR95" not in text and "held out in turn" not in text
    assert ">Rejected</b> It is unknown (from ood)" in text


@pytest.mark.slow
def test_the_report_and_the_explanations_show_every_image(
    trained, photos, tab, drawn_plots, tmp_path
):
    run = shutil.copytree(trained, tmp_path / "run")
    cocl("evaluate", f"--workdir={run}")
    cocl("explain", f"--workdir={run}", photos / "test/<script>", f"--output={run}/why.html")
    for page in ("report", "why"):
        tab.goto((run / f"{page}.html").as_uri())
        widths = tab.evaluate("[...document.images].map((image) => image.naturalWidth)")
        assert len(widths) > 20 and all(widths) and "<script>" in tab.inner_text("body")
        assert tab.evaluate("document.documentElement.scrollWidth <= innerWidth")
