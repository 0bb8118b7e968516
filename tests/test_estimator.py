import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn import config_context
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, normalize
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import check_estimator

from cocl_jax import OpenSetClassifier, UserError
from cocl_jax.openset import discriminant, folds

COUNTS = [120, 40, 20, 10]


def draw(rng, counts, centres):
    labels = np.repeat(range(len(counts)), counts)
    return centres[labels] + rng.normal(size=(len(labels), centres.shape[1])), labels


def test_scikit_learns_checks():
    check_estimator(OpenSetClassifier())


def test_the_head_follows_its_formula(monkeypatch):
    monkeypatch.setattr(discriminant, "_BLOCK", 50)
    rng = np.random.default_rng(0)
    (x, y), new = draw(rng, COUNTS, rng.normal(size=(4, 12))), rng.normal(0, 1.5, (70, 12))
    weights = compute_sample_weight("balanced", y)
    scaler = StandardScaler().fit(x, sample_weight=weights)
    z, new_z = (normalize(scaler.transform(each)) for each in (x, new))
    means = np.array([z[y == c].mean(axis=0) for c in range(4)])
    within = np.cov((z - means[y]).T, aweights=weights, bias=True)
    precision = np.linalg.inv(within + np.trace(within) / 12 * np.eye(12))
    root, centre, n = np.linalg.cholesky(precision), means.mean(axis=0), np.array(COUNTS)
    cosines = 1 - cdist((new_z - centre) @ root, (means - centre) @ root, "cosine")
    distances = cdist(new_z, means, "mahalanobis", VI=precision) ** 2 / np.trace(precision @ within)
    logits = 20 * (cosines * np.sqrt(1 + 1 / n) - np.log(distances / (1 + 1 / n) + 0.02) / 2)
    centres = np.array([x[y == c].mean(axis=0) for c in range(4)])
    own = np.linalg.norm(x - centres[y], axis=1) / np.sqrt(1 - 1 / n[y])
    usual, high = np.quantile(np.sort(own)[:-1], [0.5, 0.95])
    wider = np.array([max(np.median(own[y == c]) - usual, 0) for c in range(4)]) * n / (n + 10)
    radii = (usual + wider) * (1 + 2.5 * (high / usual - 1))
    excess = (cdist(new, centres) / np.sqrt(1 + 1 / n) / radii).min(axis=1, keepdims=True) - 1
    assert excess.min() < 0 < excess.max()
    logits -= (200 * excess).clip(0, 30)
    model = OpenSetClassifier().fit(x, y)
    np.testing.assert_allclose(model.ood_score(new), -logits.max(axis=1), atol=1e-3)
    np.testing.assert_allclose(
        model.predict_proba(new),
        softmax(model.calibration_.rebalancing.scale * logits, axis=1),
        atol=1e-3,
    )


def test_new_rows_are_accepted_at_the_rate_asked_for():
    rng, accepted = np.random.default_rng(0), []
    for _ in range(40):
        centres = rng.normal(size=(4, 24))
        model = OpenSetClassifier(acceptance=0.9).fit(*draw(rng, COUNTS, centres))
        new, _ = draw(rng, [100] * 4, centres)
        accepted.append(~model.is_unknown(new))
        np.testing.assert_array_equal(model.p_value(new) > 0.100001, accepted[-1])
    assert np.mean(accepted) == pytest.approx(0.9, abs=0.025)


def test_outliers_help_against_their_like():
    rng = np.random.default_rng(0)
    centres = rng.normal(0, 0.7, (5, 32))
    centres[4] += centres[0]
    (x, y), (new, truth) = draw(rng, [*COUNTS, 60], centres), draw(rng, [200] * 5, centres)
    without, helped = (
        OpenSetClassifier().fit(x[y < 4], y[y < 4], outliers=outliers).ood_score(new)
        for outliers in (None, x[y == 4])
    )
    assert roc_auc_score(truth == 4, helped) > roc_auc_score(truth == 4, without) + 0.01


def test_folds_keep_groups_whole_and_leave_every_class_in_the_rest():
    labels, groups = np.repeat([0, 1, 2, 3], [60, 6, 3, 1]), np.arange(70) // 3
    masks = np.array([*folds.split(labels, groups)])
    assert masks.sum(axis=0).tolist() == [1] * 66 + [0] * 4
    assert not any(set(groups[rows]) & set(groups[~rows]) for rows in masks)


@pytest.mark.parametrize(("each", "groups"), [(4, None), (7, None), (6, [0] * 13 + [1] * 5)])
def test_few_rows_or_few_groups_still_reject_what_is_unlike_everything(each, groups):
    rng = np.random.default_rng(0)
    centres = rng.normal(0, 0.5, (3, 64))
    model = OpenSetClassifier().fit(*draw(rng, [each] * 3, centres), groups)
    assert model.is_unknown(rng.normal(0, 3, (20, 64))).all()
    assert model.is_unknown(draw(rng, [50] * 3, centres)[0]).mean() < 0.15


def test_what_cannot_work_is_refused_at_any_time():
    x, y = draw(np.random.default_rng(0), [10, 10], np.eye(2))
    with pytest.raises(UserError, match="between 0 and 1"):
        OpenSetClassifier().fit(x, y).set_params(acceptance=95).is_unknown(x)
    with pytest.raises(UserError, match="Each class lies in one group"):
        OpenSetClassifier().fit(x, y, groups=y)
    with pytest.raises(UserError, match="at least 19"):
        OpenSetClassifier().fit(x[9:11], y[9:11]).is_unknown(x)


def test_in_a_pipeline_outliers_pass_through_the_earlier_steps():
    rng = np.random.default_rng(0)
    x, y = draw(rng, [*COUNTS, 60], rng.normal(0, 0.7, (5, 32)))
    x, known, scaler = 100 + 9 * x, y < 4, StandardScaler()

    def alone():
        z = scaler.transform(x)
        return OpenSetClassifier().fit(z[known], y[known], outliers=z[~known]).ood_score(z)

    labelled = make_pipeline(scaler, OpenSetClassifier(outlier_label=4)).fit(x, y)
    np.testing.assert_allclose(-labelled.score_samples(x), alone())
    assert (labelled.decision_function(x).argmax(axis=1) == labelled.predict(x)).all()
    with config_context(enable_metadata_routing=True):
        routed = make_pipeline(scaler, OpenSetClassifier(), transform_input=["outliers"])
        routed.fit(x[known], y[known], outliers=x[~known])
    np.testing.assert_allclose(-routed.score_samples(x), alone())
    with pytest.raises(UserError, match="skipped the Pipeline's earlier steps"):
        plain = make_pipeline(scaler, OpenSetClassifier())
        plain.fit(x[known], y[known], opensetclassifier__outliers=x[~known])


@pytest.mark.slow
def test_held_out_rows_add_to_the_folds_or_stand_alone():
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(4, 24))
    model = OpenSetClassifier(detector="knn").fit(*draw(rng, COUNTS, centres), np.arange(190))
    x, y = draw(rng, [10] * 4, centres)
    assert model.calibrate(x, y).calibration_.counts.tolist() == [130, 50, 30, 20]
    p = model.calibrate(x, y, with_folds=False).p_value(x + 1e-3 * rng.normal(size=x.shape))
    assert model.calibration_.counts.sum() == 40 and p.mean() == pytest.approx(0.5, abs=0.05)
    with pytest.raises(UserError, match="has not seen the labels 4"):
        model.calibrate(x, y + 1)
