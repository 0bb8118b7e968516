"""P-values, groups, and what a run says of how far to trust it."""

import csv
import dataclasses

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy.stats import binomtest

from benchmarks import thresholds as simulation
from cocl_jax import OpenSetClassifier, UserError, metrics
from cocl_jax.data import datasets
from cocl_jax.openset import calibration, folds, p_values
from cocl_jax.reports import summary
from tests import helpers


@pytest.mark.slow
def test_simulated_tasks_are_accepted_at_the_rate_asked_for():
    rng = np.random.default_rng(7)
    accepted, rare, *_ = np.array(
        [simulation.rates(simulation.simulated(rng)) for _ in range(40)]
    ).T
    assert 94 < accepted.mean() < 96.5 and rare.mean() > 92 and np.quantile(accepted, 0.1) > 90


@pytest.mark.slow
def test_the_estimated_range_holds_the_auroc_of_new_classes():
    rng = np.random.default_rng(8)
    draws = [simulation.simulated(rng) for _ in range(16)]
    low, high = np.array([simulation.estimated_range(draw) for draw in draws]).T
    measured = np.array([simulation.rates(draw)[-1] for draw in draws])
    assert np.mean((low <= measured) & (measured <= high)) >= 0.75 and np.median(high - low) < 25


@pytest.mark.parametrize(
    ("count", "limit"), [(40, 37.95), (20, 18.95), (16, np.inf), (9000, 8549.95)]
)
def test_with_equal_classes_the_limit_is_the_conformal_quantile(count, limit):
    """The 0.95 (n + 1)-th smallest, between two scores if that is no whole number."""
    rows = np.arange(count)
    scores, logits = rows.astype("f"), np.eye(2, dtype="f")[np.minimum(rows, rows[::-1]) % 2]
    reference = p_values.fit(
        p_values.Scores(scores, logits + scores[:, None], logits.argmax(1), np.array([50, 50]))
    )
    assert reference.limit(0.95) == pytest.approx(limit) and len(reference.knots) <= 2001
    verdicts = p_values.is_unknown(reference.p_value(scores, logits), 0.95)
    np.testing.assert_array_equal(verdicts, scores > limit)


def test_a_class_with_nothing_held_out_borrows_from_the_trend_of_the_others():
    rng, counts = np.random.default_rng(0), np.array([3000, 900, 300, 90, 30, 6])

    def draw(sizes):
        labels = np.repeat(range(6), sizes)
        logits = rng.normal(size=(len(labels), 6)) + 8 * np.eye(6)[labels]
        return rng.normal(-0.5 * np.log(counts)[labels]), logits, labels

    reference = p_values.fit(p_values.Scores(*draw([600, 180, 60, 18, 6, 0]), counts))
    scores, logits, labels = draw([2000] * 6)
    accepted = (reference.p_value(scores, logits) > 0.05).reshape(6, -1).mean(axis=1)
    assert accepted.mean() == pytest.approx(0.95, abs=0.02) and accepted.min() > 0.92
    assert np.mean(scores[labels == 5] < np.quantile(scores, 0.95)) < 0.85


def test_bursts_are_found_in_the_features_and_do_not_flatter_the_threshold():
    rng, found, ignored = np.random.default_rng(0), [], []
    for _ in range(8):
        centres, y = rng.normal(size=(3, 48)), np.repeat(range(3), [100, 60, 40])
        x = centres[y] + rng.normal(size=(40, 48)).repeat(5, 0) + rng.normal(0, 0.2, (200, 48))
        assert (np.diff(folds.look_alikes(x, y)) != 0).tolist() == [n % 5 == 4 for n in range(199)]
        new = centres.repeat(100, 0) + rng.normal(size=(300, 48))
        for rates, groups in ((found, None), (ignored, np.arange(200))):
            rates.append(1 - OpenSetClassifier().fit(x, y, groups).is_unknown(new).mean())
    assert np.mean(ignored) > 0.92 and np.mean(found) > 0.92  # a burst counts once in any case


def test_a_temperature_makes_confidence_match_accuracy():
    """With unit noise around 2 at the label, twice the evidence is the true logit."""
    rng, labels = np.random.default_rng(0), np.repeat(range(4), 2000)
    evidence = rng.normal(size=(8000, 4)) + 2 * np.eye(4)[labels]
    assert calibration.temperature(6 * evidence, labels).scale == pytest.approx(1 / 3, abs=0.02)


def test_intervals_and_the_calibration_error_follow_their_formulas():
    expected = binomtest(17, 20).proportion_ci(method="wilson")
    assert metrics.wilson(0.85, 20) == pytest.approx([100 * x for x in expected], abs=0.01)
    labels, groups = np.repeat([0, 1], [8, 4]), np.array([*range(8), 9, 9, 10, 10])
    assert metrics.effective_count(labels, groups, np.ones(2)) == pytest.approx(4 / (1 / 8 + 1 / 2))
    confidence = np.repeat([0.95, 0.55], [8, 4])
    assert metrics.calibration_error(confidence, np.arange(12) < 9, labels) == pytest.approx(
        (5 + 30) / 2
    )


def test_a_run_near_chance_or_unmeasured_says_so():
    def said(auroc=None, estimate=None):
        span = estimate and dict(zip(("low", "mean", "high"), estimate, strict=True))
        ranges = span and {"auroc": span, "rejected": span}
        metrics = {"ood": auroc and {"x": {}}, "mean": {"auroc": auroc}, "missing_ood": []}
        return " ".join(summary.trust(metrics | {"estimate": ranges and ranges | {"classes": 5}}))

    assert "near chance" in said(58) and "near chance" in said(estimate=(45, 60, 75))
    assert "not measured" in said() and not said(90)
    assert "85 to 95" in said(estimate=(85, 90, 95)) and "WARNING" not in said(
        estimate=(85, 90, 95)
    )


@pytest.fixture(scope="module")
def bursts(tmp_path_factory):
    """Ten scenes in each of three classes, with five frames of something that moves."""
    root, rng = tmp_path_factory.mktemp("site3_"), np.random.default_rng(0)
    for scene in range(30):
        ground = Image.fromarray(rng.integers(0, 256, (6, 6, 3), np.uint8)).resize((64, 64))
        for frame in range(5):
            image = ground.copy()
            ImageDraw.Draw(image).ellipse((5 + 6 * frame, 30, 25 + 6 * frame, 45), fill="brown")
            (root / "abc"[scene % 3]).mkdir(exist_ok=True)
            image.save(root / "abc"[scene % 3] / f"site{scene % 7}_{scene:02}_{frame}.jpg")
    return root


def parts_by(key, source, **keys):
    overrides = {"data.train": source} | {f"data.{name}": x for name, x in keys.items()}
    known = datasets.read(helpers.settings("custom", overrides).sets)
    assert known.train.counts().all()
    return [
        {ref.name.rsplit("/")[-1].split("_")[key] for ref in x.refs}
        for x in {x: vars(known)[x] for x in ("train", "test", "calibration")}.values()
    ]


def are_apart(parts):
    return all(parts) and sum(map(len, parts)) == len(set().union(*parts))


def test_bursts_stay_on_one_side_of_the_split_and_check_names_them(bursts):
    assert are_apart(parts_by(1, bursts)) and not are_apart(parts_by(1, bursts, find_groups=False))
    assert "Bursts or near-copies (30)" in helpers.cocl("check", bursts).out


def test_shots_within_seconds_are_a_burst_and_a_blank_ground_is_none(tmp_path):
    from cocl_jax.data.audit.near_copies import find
    from cocl_jax.data.image_io import PixelRules
    from cocl_jax.data.sources.names import Sources

    for n, second in enumerate([0, 1, 3, 30, None, None]):
        image, exif = Image.new("RGB", (64, 64), "white"), Image.Exif()
        image.paste(Image.fromarray(helpers.noise(6, 6, 3, seed=n)).resize((24, 24)), (20, 20))
        if second is not None:
            exif.get_ifd(0x8769)[0x9003] = f"2024:05:01 10:00:{second:02}"
        helpers.save(tmp_path / "a" / f"{n}.jpg", image, exif=exif)
    assert find(Sources().open(str(tmp_path)), PixelRules()).photos.tolist() == [0, 0, 0, 1, 2, 3]


def test_a_pattern_or_a_column_keeps_a_site_whole_across_classes(bursts, tmp_path):
    assert are_apart(parts_by(0, bursts, groups=r"(site\d)_"))  # not the source's own name
    with (tmp_path / "all.csv").open("w", newline="") as file:
        rows = [(x, x.name[:5], x.parent.name) for x in bursts.glob("*/*")]
        csv.writer(file).writerows([("path", "Group", "label"), *rows])
    assert are_apart(parts_by(0, tmp_path / "all.csv"))
    for pattern, message in (("camera", "matches no path"), ("(", "not a regular expression")):
        with pytest.raises(UserError, match=message):
            parts_by(0, bursts, groups=pattern)


def test_a_class_with_too_few_groups_still_trains(bursts):
    from cocl_jax.data.groups import note

    data = helpers.settings("custom", {"data.train": bursts, "data.groups": r"^a|_\d\d_"}).sets
    known = datasets.read(data)
    assert known.train.counts()[0] == 50 and known.test.counts()[1:].all()
    assert "All images of a lie in one group" in note(known.train)
    with pytest.raises(UserError, match="none can be held out"):
        datasets.read(dataclasses.replace(data, groups="^."))


def test_rebalancing_undoes_a_known_bias_and_temperature():
    """With unit noise around 2 at the label, twice the evidence is the true balanced logit."""
    counts = np.array([10, 4000, 900, 60, 400])
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(5), [600, 12000, 6000, 3400, 4000])
    evidence = rng.normal(size=(len(labels), 5)) + 2 * np.eye(5)[labels]
    bias = 0.6 * np.log(counts / counts.sum())
    fitted = calibration.fit_rebalancing(
        p_values.Scores(None, 1.6 * evidence + bias, labels, counts), rebalance=True
    )
    assert fitted.scale == pytest.approx(1.25, abs=0.05)
    np.testing.assert_allclose(fitted.offsets, -1.25 * bias, rtol=0.08)
