import csv
import json

import numpy as np
import pytest
from etils import epath
from scipy import stats

from cocl_jax import base_config
from cocl_jax.experiments.comparison import Comparison
from cocl_jax.experiments.sweep import STUDIES, Study, name_of, shard_of
from cocl_jax.runs.config import resolve
from scripts import write_results
from tests import helpers
from tests.helpers import cocl, refusal

# The trainings that each study has.
SHIPPED = {
    "comparison": 9,
    "head_tail": 3,
    "corrections": 6,
    "ablation": 5,
    "later_methods": 4,
    "plus": 6,
    "noise": 5,
    "imbalance": 6,
    "backbone": 4,
    "sensitivity": 13,
    "loss_weights": 40,
}


def load(study, config="cifar10lt", seeds=1, **overrides):
    return Study.load(study, resolve(base_config(config), overrides), seeds)


def test_rows_that_differ_only_at_test_time_share_a_training():
    assert {path.stem for path in STUDIES.glob("*.py")} == set(SHIPPED)
    trainings = {name: set(shard_of(load(name), "0/1")) for name in SHIPPED}
    assert {name: len(x) for name, x in trainings.items()} == SHIPPED
    assert trainings["noise"] | trainings["head_tail"] < trainings["comparison"]


@pytest.mark.slow
def test_a_rescored_row_equals_its_own_training_and_a_broken_run_resumes(tiny, tmp_path):
    (tmp_path / "mine.py").write_text(
        "def get_rows(config):\n    return {'=half': {'method.tau': 0.5}}\n"
    )
    command = "sweep", tmp_path / "mine.py", tiny, f"--workdir={tmp_path}"
    name = cocl(*command, "--dry_run").out.splitlines()[3].split()[0]
    cocl("train", tiny, f"--workdir={tmp_path}/runs/{name}", "--config.train.steps=9")
    assert "Resuming from step 9 " in cocl(*command).err
    cocl("train", tiny, f"--workdir={tmp_path}/alone", "--config.method.tau=0.5")
    (result,) = tmp_path.glob("results/*.json")
    assert json.loads(result.read_text())["metrics"] == helpers.metrics(tmp_path / "alone")
    assert "\n'=half,mean.auroc,1," in (tmp_path / "mine" / "tables.csv").read_text()


def test_the_plus_study_trains_the_plus_config():
    (cell,) = [cell for cell in load("plus", "clean_protocol").cells if cell.row == "Plus"]
    for config in (cell.config, resolve(base_config("plus:clean_protocol:test"), {})):
        train, method = config.train, config.method  # against the table in docs/method.md
        assert (train.optimizer, train.learning_rate, train.weight_decay) == ("muon", 0.005, 0.2)
        assert (train.batch_size, train.outlier_batch_size, train.epochs) == (64, 32, 29)
        assert (method.name, method.outlier_logit_weight) == ("adjusted", 0.25)
        assert config.data.hide_source and config.data.outliers == "clean/outliers.npz"


def test_shards_cover_the_work_once():
    def runs(shard):
        out = cocl(
            "sweep", "ablation", "--config=cifar10lt", "--seeds=2", "--dry_run", f"--shard={shard}"
        ).out
        return [line.split()[0] for line in out.splitlines()[3:]]

    assert sorted(runs("0/3") + runs("1/3") + runs("2/3")) == sorted(set(runs("0/1")))
    assert "I below N" in refusal("sweep", "ablation", "--config=cifar10lt", "--shard=3/3")


def compared(study, path, trained, values, metric="auroc"):
    """A comparison of made-up results, whose `metric` `values` gives by row and seed."""
    (path / "results").mkdir(exist_ok=True)
    for cell in study.cells:
        if cell.config.seed < len(values[cell.row]):
            mean = {metric: values[cell.row][cell.config.seed]}
            metrics = helpers.metrics(trained) | {"mean": mean, "mean_is_papers": True}
            (path / "results" / f"{name_of(cell.config)}.json").write_text(
                json.dumps({"metrics": metrics})
            )
    return Comparison(study, epath.Path(path), "OE")


def test_latex_marks_the_best_figure_and_the_clear_leads(trained, tmp_path):
    values = {"OE": [80.0, 82.0, 81.0], "OCL": [84.0, 80.0, 85.0], "COCL": [84.0, 86.5, 85.0]}
    comparison = compared(load("head_tail", seeds=3), tmp_path, trained, values)
    assert [stats.ttest_rel(values[x], values["OE"]).pvalue < 0.05 for x in ("OCL", "COCL")] == [
        0,
        1,
    ]

    def bold(table):
        rows = [line.split("&") for line in table.as_latex().splitlines() if "&" in line][1:]
        return [(row[0].strip(), row[2].strip()) for row in rows if "textbf" in row[2]]

    assert bold(comparison.main()) == [("COCL", r"\textbf{85.17 $\pm$ 1.26}")]
    assert bold(comparison.differences()) == [("COCL", r"\textbf{+4.17 $\pm$ 0.72}")]
    lowest = compared(load("head_tail", seeds=3), tmp_path, trained, values, "fpr95")
    assert bold(lowest.main()) == [("OE", r"\textbf{81.00 $\pm$ 1.00}")]


def test_six_seeds_with_one_unfinished(trained, tmp_path, drawn_plots):
    values = {
        "OE": [80.0, 82.0, 81.0, 79.0, 83.0, 70.0],
        "OCL": [],
        "COCL": [84.0, 85.0, 86.0, 84.0, 86.5],
    }
    comparison = compared(load("head_tail", seeds=6), tmp_path, trained, values)
    table = comparison.main()
    assert table.rows[2][:3] == ["COCL", "5 of 6", f"85.10 ± {np.std(values['COCL'], ddof=1):.2f}"]
    assert "unfinished" in table.notes[0]
    with (comparison.write() / "tables.csv").open() as file:
        row = next(
            x for x in csv.DictReader(file) if (x["row"], x["metric"]) == ("COCL", "mean.auroc")
        )
    centre, half = float(row["difference"]), float(row["interval"])
    expected = stats.ttest_rel(values["COCL"], values["OE"][:5]).confidence_interval()
    assert (centre - half, centre + half) == pytest.approx(expected)


def test_the_papers_figures_stand_only_beside_the_papers_protocol(trained, tmp_path):
    values = dict.fromkeys(("OE", "OCL", "COCL"), (50.0,))
    paper = compared(
        load("head_tail", **{"data.dir": "elsewhere"}), tmp_path, trained, values
    ).main()
    assert (paper.header[-3], paper.rows[2][-3]) == ("Paper's AUROC", "93.28")
    small = compared(load("head_tail", "small:cifar10lt"), tmp_path, trained, values).main()
    assert "Paper" not in small.as_text()
    with (STUDIES / "paper_figures.csv").open() as file:
        listed = {(row["study"], row["row"]) for row in csv.DictReader(file)}
    assert listed <= {(name, row) for name in SHIPPED for row in load(name).rows}


def test_the_results_page_is_what_the_script_writes_from_the_csv():
    page = write_results.PAGE.read_text()
    assert write_results.page() == page
    assert all(f"<!-- table: {name} -->" in page for name in write_results.TABLES)
    assert all(f"<!-- table: {name} -->" in page for name in write_results.OF_SINGLE)
    verdicts = [
        write_results.verdict(*x).split(", ")[1] for x in ((2, 1), (-2, 1), (1, 2), (9, None))
    ]
    assert verdicts == ["held", "failed", "within noise", "one seed"]


def test_a_learning_curve_has_the_mean_of_each_tenth():
    lines = [{"step": 50 * n, "id_loss": n} for n in range(1, 21)]
    expected = {f"id_loss.{n}0": f"{2 * n - 0.5:.4f}" for n in range(1, 11)}
    assert write_results.curve(lines) == expected


def test_a_lower_false_positive_rate_is_a_lead():
    columns = "mean.auroc", "mean.fpr95"
    ahead, behind = ({0: dict.fromkeys(columns, value)} for value in ("25", "40"))
    leads = [write_results.lead(ahead, behind, column) for column in columns]
    assert leads == ["-15.0, one seed", "+15.0, one seed"]


def test_a_cut_that_empties_a_class_names_the_setting(tiny, tmp_path):
    cut = "--config.data.train=test", "--config.data.imbalance=50"
    messages = cocl("train", tiny, f"--workdir={tmp_path}", *cut, status=1).err
    assert "data.imbalance=50 leaves the rarest class empty. Lower it to 22 " in messages
