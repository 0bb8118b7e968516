"""The loop: review, correct, train again."""

import csv
import json
import zipfile

import numpy as np
import pytest

from cocl_jax import Classifier, UserError, fit
from cocl_jax.data import datasets
from cocl_jax.data.image_set import NOTHING
from cocl_jax.data.manifest import Dataset
from cocl_jax.data.sources import corrections, tables
from cocl_jax.data.sources.names import Sources
from cocl_jax.openset import findings
from cocl_jax.reports import review as pages
from tests import helpers
from tests.helpers import cocl, refusal

NEW = '=<b>"new", bird'


def patches(folder, colour, count, seed):
    for n in range(count):
        pixels = np.array(colour) + helpers.noise(12, 12, 3, seed=seed + n) // 12
        helpers.save(folder / f"{n:02}.png", pixels.astype(np.uint8))


@pytest.fixture(scope="module")
def site(keys, tmp_path_factory):
    """A run with one wrong label, and new photos of two new classes and of a known one."""
    root = tmp_path_factory.mktemp("site")
    colours = {"red": (200, 0, 0), "green": (0, 200, 0), "<i>blue": (0, 0, 200)}
    for n, (name, count) in enumerate(zip(colours, (40, 20, 8), strict=True)):
        patches(root / "train" / name, colours[name], count, 100 * n)
    (root / "train/red/00.png").rename(root / "train/green/stray.png")
    patches(root / "new/white", (220, 220, 220), 12, 300)
    patches(root / "new/black", (0, 0, 0), 7, 400)
    patches(root / "new/red", colours["red"], 4, 500)
    patches(root / "unseen", (220, 220, 220), 10, 600)
    fit(root / "train", workdir=root / "run", overrides=keys)
    return root


def findings_of(run, *sources, folder):
    cocl("review", f"--workdir={run}", *sources, f"--output={folder}/found.csv")
    with (folder / "found.csv").open() as file:
        return [*csv.DictReader(file)]


def test_the_findings_as_data(site, tmp_path, monkeypatch):
    monkeypatch.chdir(site)
    rows = findings_of("run", "new", folder=tmp_path)
    assert [*rows[0]] == ["path", "finding", "cluster", "label", "suggested", "rank"]
    for number, name, count in (("1", "white", 12), ("2", "black", 7)):
        members = {x["path"] for x in rows if x["cluster"] == number}
        assert members == {str(x) for x in site.glob(f"new/{name}/*")} and len(members) == count
    assert {x["label"] for x in rows if x["finding"] == "borderline"} == {"red"}
    stray = [str(site / "train/green/stray.png"), "label", "", "green", "red", "1"]
    assert [[*x.values()] for x in rows if x["finding"] == "label"] == [stray]
    assert [[*x.values()] for x in findings_of("run", folder=tmp_path)] == [stray]
    (tmp_path / "mine.csv").write_text("path,label\n")
    assert "already exists" in refusal("review", "--workdir=run", f"--output={tmp_path}/mine.csv")


def test_a_trained_network_can_be_reviewed(trained, photos, tmp_path):
    said = cocl("review", f"--workdir={trained}", photos / "ood", f"--output={tmp_path}/a.html")
    assert "of 21 new images" in said.out and "has learnt these labels" in said.out


def test_moved_labels_come_first_and_a_rare_class_is_not_accused():
    rng, truth = np.random.default_rng(0), np.repeat(range(5), [300, 100, 30, 8, 3])
    x = rng.normal(size=(5, 48))[truth] + rng.normal(size=(len(truth), 48))
    labels, moved = truth.copy(), rng.permutation(400)[:22]
    labels[moved] = (labels[moved] + rng.integers(1, 4, 22)) % 4
    margins, suggested = findings.doubts(x, labels, np.arange(len(x)))
    assert set(np.argsort(-margins)[:22]) == set(moved) and (suggested == truth)[moved].all()
    assert (margins[moved] > 0).all() and (margins[truth > 2] < 0).all()


def test_more_images_than_are_linked_still_find_their_cluster(monkeypatch):
    monkeypatch.setattr(findings, "_LINKED", 100)
    rng, truth = np.random.default_rng(0), np.repeat([1, 2, 3], [500, 300, 200])
    x = rng.normal(size=(4, 64))[truth] + rng.normal(0, 0.7, (1000, 64))
    found = findings.clusters(x, x[:0], truth[:0])
    assert len({*zip(found, truth, strict=True)}) == found.max() <= 9
    assert (np.diff(np.bincount(found)[1:]) <= 0).all()


def test_a_page_keeps_its_size_and_says_what_it_left_out(site, monkeypatch):
    monkeypatch.setattr(pages, "_MOST_REJECTED", 10)
    refs = Sources().open(str(site / "train")).refs
    found = [pages.Finding(ref, "rejected", 1 + (n > 64), "a", "a") for n, ref in enumerate(refs)]
    page = pages.as_page(pages.Review("run", ("a",), 68, found, {}, [], [])).decode()
    content = json.loads(page.split('type="application/json">')[1].split("</script>")[0])
    assert [(x["size"], len(x["photos"])) for x in content["clusters"]] == [(65, 7), (3, 3)]
    assert "leaves out 58 of the 68" in content["notes"][0]


def opened(site, files, **keys):
    overrides = {"data.train": site / "train", "data.corrections": files} | keys
    return datasets.open_given(helpers.settings("photos", overrides).sets)


def test_corrections_relabel_leave_out_and_add_and_a_later_file_wins(site, tmp_path):
    with zipfile.ZipFile(tmp_path / "more.zip", "w") as archive:
        archive.write(site / "unseen/00.png", "x/a.png")
    (tmp_path / "link").symlink_to(site / "train")
    (tmp_path / "1.csv").write_text(
        "path,action,label\nlink/green/stray.png,label,red\nlink/red/01.png,exclude,\n"
        f"link/red/02.png,outlier,\nmore.zip/x/a.png,label,'=x\n{site}/new/red/00.png,label,red\n"
        f"{site}/new/black/00.png,label,black\n"
    )
    (tmp_path / "2.csv").write_text(f"path,action\n{site}/new/black/00.png,outlier\n")
    sets = opened(site, f"{tmp_path}/1.csv,{tmp_path}/2.csv", **{"data.test": f"{site}/train"})
    counts = dict(zip(sets["train"].class_names, sets["train"].counts(), strict=True))
    assert counts == {"<i>blue": 8, "=x": 1, "green": 20, "red": 39}
    assert (len(sets["outliers"]), len(sets["test"])) == (2, 65)


@pytest.mark.parametrize(
    "content",
    [
        b"\xef\xbb\xbfPath;Action;Label\r\n\r\na\\b.png; Label ;Caf\xc3\xa9\r\n;;\r\n",
        "My corrections\nlabel\tpath\taction\nCaf\u00e9\ta/b.png\tlabel\n".encode("utf-16"),
        b'sep=,\npath,action,label,note\n"a/b.png",label,Caf\xe9,sure\n',
    ],
)
def test_corrections_as_spreadsheets_save_them(content):
    rows = corrections.parse(tables.decode(content), "/in")
    assert rows == [("/in/a/b.png", "label", "Caf\u00e9", "")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a.png,label,x", "no header"),
        ("path,action,label\na.png,lable,x", "row 2 has the action 'lable'. Did you mean label"),
        ("path,action,label\na.png,label,", "row 2 has no label"),
        ("path,action,label\na.png,label,x", "adds 1 images that are not there"),
    ],
)
def test_a_mistake_in_corrections_is_named(site, tmp_path, text, message):
    (tmp_path / "c.csv").write_text(text)
    with pytest.raises(UserError, match=message):
        opened(site, tmp_path / "c.csv")


def save(tab, path, press=None):
    tab.evaluate("() => { URL.createObjectURL = (file) => ((window.saved = file), '#'); }")
    tab.keyboard.press(press) if press else tab.get_by_role("button", name="Save").click()
    path.write_text(tab.evaluate("window.saved.text()"))
    with path.open() as file:
        return {row["path"]: (row["action"], row["label"]) for row in csv.DictReader(file)}


@pytest.mark.slow
def test_the_page_loses_and_garbles_nothing(site, tab, tmp_path):
    def write(source):
        cocl("review", f"--workdir={site}/run", site / source, f"--output={tmp_path}/review.html")
        return (tmp_path / "review.html").as_uri()

    def marks(page=tab):
        return page.locator(".cluster").first.locator(".photo b").all_inner_texts()

    tab.goto(address := write("new"))
    photos, press, enter = tab.locator(".photo"), tab.keyboard.press, tab.keyboard.type
    photos.nth(0).click(), press("Alt+n"), enter("white")
    photos.nth(0).click()  # with no Enter
    assert marks() == ["→ white"] * 12
    assert "New classes: white" in tab.locator("#status").inner_text()
    press("Alt+x"), press("Alt+x")
    enter("oak"), press("Escape"), press("Alt+k")  # no shortcut, no half of a name, no unseen class
    assert marks() == ["→ white"] * 12
    enter("red iron"), press("Enter")
    press("ArrowRight"), enter("slag"), press("Enter")
    press("ArrowRight"), press("Enter"), enter("oxide sea"), press("Enter"), press("Enter")
    assert marks()[:4] == ["→ red iron", "→ slag", "→ oxide sea", "→ white"]
    tab.get_by_role("button", name="Undo").click(), press("Enter"), press("Escape")
    assert marks()[:3] == ["→ red iron", "→ slag", "→ white"]
    press("Alt+r")
    assert marks()[2] == "→ oxide sea"

    (other := tab.context.new_page()).goto(address)
    other.locator(".photo").nth(3).click(), other.keyboard.press("Alt+e")
    tab.bring_to_front(), photos.nth(4).click(), press("Alt+o")
    other.close()
    tab.get_by_label("Name for cluster 2").click(), enter("black")
    saved = save(tab, tmp_path / "1.csv", "Control+s")
    labels = [action if action != "label" else label for action, label in saved.values()]
    assert sorted(labels) == sorted(
        ["red iron", "slag", "oxide sea", "exclude", "outlier", *["white", "black"] * 7]
    )
    tab.goto(write("unseen"))
    assert save(tab, tmp_path / "2.csv") == saved


@pytest.mark.slow
def test_two_rounds_in_a_browser(site, keys, tab, tmp_path):
    before = {x: x.read_bytes() for x in site.rglob("*.png")}
    cocl("review", f"--workdir={site}/run", site / "new", f"--output={tmp_path}/review.html")
    tab.goto((tmp_path / "review.html").as_uri())
    first = tab.locator(".cluster").first.locator(".photo")
    tab.keyboard.press("ArrowRight"), tab.keyboard.press("Alt+x"), tab.keyboard.press("Alt+n")
    tab.keyboard.type(NEW), tab.keyboard.press("Enter")
    tab.locator(".cluster").nth(1).get_by_role("button", name="Leave all out").click()
    first.nth(1).dispatch_event("dblclick")
    assert tab.locator("dialog p").inner_text() == first.nth(1).get_attribute("title")
    tab.keyboard.press("Escape")
    tab.locator(".doubt .photo").click()
    tab.get_by_label("Label for the chosen photo").fill("red"), tab.keyboard.press("Enter")
    tab.keyboard.press("Alt+e")
    tab.reload()
    tab.keyboard.press("Control+z")
    assert (
        first.nth(1).locator("b").inner_text() == f"→ {NEW}" and not tab.locator("main i").count()
    )
    saved = save(tab, tmp_path / "1.csv")
    named = {str(x) for x in site.glob("new/white/*")} - {first.first.get_attribute("title")}
    assert saved == (
        dict.fromkeys(named, ("label", f"'{NEW}"))
        | {str(x): ("exclude", "") for x in site.glob("new/black/*")}
        | {str(site / "train/green/stray.png"): ("label", "red")}
    )

    overrides = keys | {"data.corrections": tmp_path / "1.csv"}
    fit(site / "train", workdir=tmp_path / "run", overrides=overrides)
    (tmp_path / "1.csv").unlink()  # the run has its own copy
    unseen = Classifier.load(tmp_path / "run").predict(site / "unseen")
    assert {x.label for x in unseen} == {NEW} and sum(x.is_unknown for x in unseen) <= 2
    cocl("review", f"--workdir={tmp_path}/run", site / "unseen", f"--output={tmp_path}/review.html")
    tab.reload()
    tab.keyboard.press("ArrowDown"), tab.keyboard.press("Alt+o")
    tab.locator(f"[title='{site}/new/black/00.png']").click(), tab.keyboard.press("Alt+x")
    tab.locator(f"[title='{site}/new/black/01.png']").click(), tab.keyboard.press("Alt+o")
    del saved[f"{site}/new/black/00.png"]
    saved[f"{site}/new/black/01.png"] = "outlier", ""
    again = save(tab, tmp_path / "2.csv")
    assert [again[path] for path in again.keys() - saved.keys()] == [("outlier", "")]
    assert saved.items() <= again.items()
    assert before == {x: x.read_bytes() for x in site.rglob("*.png")}


def test_the_rest_of_a_class_that_was_named_no_longer_counts_as_unknown(site, tmp_path):
    rows = "".join(f"{site}/new/white/0{n}.png,label,snow\n" for n in range(3))
    (tmp_path / "c.csv").write_text(f"path,action,label\n{rows}{site}/unseen/00.png,label,Black\n")
    keys = {"data.ood": f"a={site}/new,b={site}/new/white", "data.corrections": tmp_path / "c.csv"}
    data = datasets.with_ood(Dataset(NOTHING), helpers.settings("photos", keys).sets)
    found, missing = data.ood, [*data.missing_ood]
    assert {ref.name.split("/")[-2] for ref in found["a"].refs} == {"red"} and missing == ["b"]


@pytest.mark.slow
def test_a_name_in_a_tab_that_is_left_counts_and_a_group_of_doubts_moves(site, tab, tmp_path):
    cocl("review", f"--workdir={site}/run", site / "new", f"--output={tmp_path}/review.html")
    tab.goto(address := (tmp_path / "review.html").as_uri())
    (other := tab.context.new_page()).goto(address)
    other.locator(".photo").first.click(), other.keyboard.type("sno")
    other.evaluate("window.dispatchEvent(new Event('blur'))")
    tab.get_by_role("button", name="Move all to red").click()
    stray = {str(site / "train/green/stray.png"): ("label", "red")}
    first = tab.locator(".photo").first.get_attribute("title")
    assert save(tab, tmp_path / "1.csv") == stray | {first: ("label", "sno")}
    other.locator("#label").focus(), other.keyboard.press("Escape")
    assert save(tab, tmp_path / "2.csv") == stray
