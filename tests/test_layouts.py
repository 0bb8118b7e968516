"""Data sets as they are published: splits, levels of classes, and tables."""

import json
import os
import shutil
import tracemalloc
import unicodedata

import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given, settings, strategies as st

from cocl_jax import UserError, base_config, priors, steps
from cocl_jax.data import datasets
from cocl_jax.data.image_set import ImageRef, InMemory
from cocl_jax.data.sources import labels, layout, tables, trees
from cocl_jax.data.sources.names import Sources
from cocl_jax.data.sources.rows import ReadOptions
from cocl_jax.runs.config import resolve
from tests import helpers

TRAIN, TEST = {"crow": ["1", "2"], "wren": ["3"]}, {"crow": ["4"], "wren": ["5"]}
BOTH = {"train": TRAIN, "test": TEST}
FLAT = "1.png 2.png 3.png 4.png 5.png"


def tree(prefix, classes):
    return " ".join(f"{prefix}{name}/{n}.png" for name, stems in classes.items() for n in stems)


@pytest.fixture
def read(tmp_path):
    """Makes the files, and gives each split's images by class."""

    def opened(images, texts=(), source="", packed=False, **keys):
        files = dict.fromkeys(images.split(), b"") | {k: x.encode() for k, x in dict(texts).items()}
        for name, content in files.items():
            (tmp_path / "set" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "set" / name).write_bytes(content)
        path = (
            shutil.make_archive(tmp_path / "a", packed, tmp_path, "set")
            if packed
            else tmp_path / "set" / source
        )
        overrides = {"data.train": path} | {f"data.{key}": x for key, x in keys.items()}
        found = {}
        for role, part in datasets.open_given(helpers.settings("custom", overrides).sets).items():
            for ref, name in zip(part.refs, part.classes(), strict=True):
                stem = ref.name.rpartition("/")[2].removesuffix(".png")
                found.setdefault(role, {}).setdefault(name, []).append(stem)
        return found

    return opened


@pytest.mark.parametrize("packed", [False, "zip", "gztar"])
@pytest.mark.parametrize(
    ("train", "test", "other"),
    [
        ("train/", "test/", "predict/9.png"),
        ("seg_train/seg_train/", "seg_test/seg_test/", "seg_pred/seg_pred/9.png"),
        ("dataset/Training/", "dataset/Testing/", "dataset/icons/crow/9.png samples/8.png"),
    ],
)
def test_splits_under_the_names_that_people_give_them(read, log, train, test, other, packed):
    assert read(f"{tree(train, TRAIN)} {tree(test, TEST)} {other}", packed=packed) == BOTH
    assert "Left out, since they are in no split" in log.text


def test_splits_inside_each_class(read):
    images = "crow/train/1.png crow/train/2.png crow/val/4.png wren/train/3.png wren/val/5.png"
    assert read(images) == {"train": TRAIN, "calibration": TEST}


def test_one_split_never_serves_both_the_thresholds_and_the_test(read, tmp_path):
    with pytest.raises(UserError, match="has no test split"):
        read(f"{tree('train/', TRAIN)} {tree('val/', TEST)}", test=tmp_path / "set")


def test_a_sources_own_test_split_needs_no_test_share(photos, tmp_path):
    for name in ("train", "test"):
        (tmp_path / name).symlink_to(photos / name)
    config = resolve(base_config(str(photos / "tiny.py")), {"data.test": "", "data.test_share": 0})
    with steps.Run.open(resolve(config, {"data.train": tmp_path}), None) as run:
        assert len(steps.read(run).test) == 103
    with steps.Run.open(config, None) as run, pytest.raises(UserError, match="needs test images"):
        steps.read(run)


def test_an_unlabelled_test_folder_is_left_out(read, log):
    assert read(f"{tree('train/', TRAIN)} test/4.png") == {"train": TRAIN}
    assert "test split" in log.text and "has no classes" in log.text


def test_a_train_may_be_a_vehicle_and_where_that_is_unclear_it_asks(read):
    classes = {"bus": ["1"], "test_tube": ["2"], "train": ["3"]}
    assert read(tree("", classes)) == {"train": classes}
    with pytest.raises(UserError, match=r"data\.splits=ignore"):
        read("test/4.png")
    assert read("", splits="ignore") == {"train": classes | {"test": ["4"]}}


def test_nested_classes(read, log):
    images = "birds/crow/1.png birds/other/2.png fish/other/3.png fox/4.png"
    assert read(images)["train"] == {"birds": ["1", "2"], "fish": ["3"], "fox": ["4"]}
    assert "For the 4 innermost, set data.class_level=-1" in log.text
    fine = {"crow": ["1"], "birds/other": ["2"], "fish/other": ["3"], "fox": ["4"]}
    assert read("", class_level=-1)["train"] == read("", class_level=2)["train"] == fine


def studio(n, *choices):
    result = [{"type": "choices", "value": {"choices": [*choices]}}]
    return {
        "data": {"image": f"/data/upload/3/0a1b2c3d-{n}.png"},
        "annotations": [{"result": result}],
    }


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("train.csv", "id,label\n1,crow\n2,crow\n3,wren"),
        ("labels.csv", "My birds\n\nid;breed\n1;crow\n2;crow\n3;wren"),
        (
            "_classes.csv",
            "filename, crow, wren, Unlabeled\n1.png, 1, 0, 0\n2.png, 1, 0, 0\n"
            "3.png, 0, 1, 0\n4.png, 0, 0, 1",
        ),
        (
            "metadata.jsonl",
            "\n".join(
                json.dumps({"file_name": f"images/{n}.png", "label": c})
                for c in TRAIN
                for n in TRAIN[c]
            ),
        ),
        ("export.json", json.dumps([studio(n, c) for c in TRAIN for n in TRAIN[c]])),
        (
            "export.csv",
            "choice,id,image\n"
            + "\n".join(
                f"{c},7{n},/data/local-files/?d=x%20y/{n}.png" for c in TRAIN for n in TRAIN[c]
            ),
        ),
        (
            "list.txt",
            "images/1.png, crow, bird\nimages/2.png, crow, bird\nimages/3.png, wren, bird",
        ),
    ],
)
def test_tables_as_tools_export_them(read, name, text, alone):
    images = " ".join(f"images/{x}" for x in FLAT.split())
    assert read(images, {name: text}, source=name * alone) == {"train": TRAIN}


def test_a_table_in_each_split_and_a_competitions_folder(read, tmp_path):
    texts = {
        f"{role}/_classes.csv": "filename,crow,wren\n"
        + "\n".join(f"{n}.png,{int(c == 'crow')},{int(c == 'wren')}" for c in part for n in part[c])
        for role, part in BOTH.items()
    }
    assert (
        read("train/1.png train/2.png train/3.png test/4.png test/5.png", texts, packed="zip")
        == BOTH
    )
    shutil.rmtree(tmp_path / "set")
    texts = {
        "train.csv": "image_id,label\n1,crow\n2,crow\n3,wren",
        "sample_submission.csv": "image_id,label\n1,crow",
    }
    assert read(
        "train_images/1.png train_images/2.png train_images/3.png test_images/1.png", texts
    ) == {"train": TRAIN}
    with pytest.raises(UserError, match="several tables"):
        read("", {"other.csv": "id,label\n1,wren"})


def test_a_split_column_is_used(read, log):
    text = "filepath,label,Split\n1.png,crow,train\n2.png,crow,Train\n3.png,wren,train\n"
    text += "4.png,crow,test\n5.png,wren,TEST\n6.png,wren,spare"
    assert (
        read(f"{FLAT} 6.png", {"a.csv": text}, "a.csv") == BOTH
        and "1 rows are in no split" in log.text
    )
    assert [*read("", source="a.csv", splits="ignore")] == ["train"]


@pytest.mark.parametrize("name", ["a.txt", "a.csv"])
def test_fine_and_coarse_labels_and_a_file_of_their_names(read, log, tmp_path, name):
    texts = {
        name: "1.png, 2, 1\n2.png, 2, 1\n3.png, 0, 0",
        "classes.tsv": "Name\tID\tKind\tKind ID\nwren\t0\tsmall\t0\n"
        "owl\t1\tbig\t1\ncrow\t2\tbig\t1",
    }
    assert read(FLAT, texts, name)["train"] == {"2": ["1", "2"], "0": ["3"]}
    assert "from column 3, set data.label_column" in log.text
    keys = {"source": name, "class_names": tmp_path / "set/classes.tsv"}
    assert read("", **keys)["train"] == TRAIN
    assert read("", label_column=3, **keys)["train"] == {"big": ["1", "2"], "small": ["3"]}


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("crow\r\nblue tit\r\n", 0),
        ("crow\nblue tit", 1),
        ("2 blue tit\n1 crow", 1),
        ('["crow", "blue tit"]', 0),
        ('{"7": "crow", "8": "blue tit"}', 7),
        ('{"crow": 0, "blue tit": 1}', 0),
    ],
)
def test_files_of_class_names(text, first):
    given = [str(first), str(first + 1)]
    assert labels.read_names("f", text.encode(), given) == dict(
        zip(given, ["crow", "blue tit"], strict=True)
    )


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("file,a,b\n1.png,1,1\n2.png,0,1", {}, "row 2 marks a, b"),
        ("file,a,b\n1.png,x,y\n2.png,y,x", {}, "data.label_column"),
        ("file,kind\n1.png,x\n2.png,y", {"label_column": "knid"}, "Did you mean kind"),
        ("id,label\n1,x\n9,y", {}, "could be .*a/9.png, .*b/9.png"),
    ],
)
def test_an_unclear_table_is_refused(read, text, keys, message):
    with pytest.raises(UserError, match=message):
        read(f"{FLAT} a/9.png b/9.png", {"t.csv": text}, "t.csv", **keys)


@pytest.mark.parametrize(
    "text",
    [
        '"a.png"," 27"," 18"\n,,\n"b.png"," 3"," 1"',
        "a.png 27 18\nb.png 3",
        "a.png,27,18,\nb.png,3,1,",
    ],
)
def test_several_labels_never_become_one_name(text):
    assert [row[:2] for row in tables.parse("a.txt", text.encode()).rows] == [
        ("a.png", "27"),
        ("b.png", "3"),
    ]


def test_names_match_whatever_their_unicode_form(read):
    stems = [unicodedata.normalize("NFD", f"caf\u00e9{n}") for n in (1, 2)]
    for source in ("a.csv", ""):
        found = read(
            " ".join(f"{x}.png" for x in stems),
            {"a.csv": "caf\u00e91.png,a\ncaf\u00e92.png,b"},
            source,
        )
        assert found["train"] == {"a": stems[:1], "b": stems[1:]}


def test_parquet_shards(read, tmp_path):
    (tmp_path / "set/data").mkdir(parents=True)
    about = {
        "huggingface": json.dumps({"info": {"features": {"label": {"names": ["wren", "crow"]}}}})
    }
    for role, numbers in (("train", [1, 1, 0]), ("test", [0])):
        table = pyarrow.table(
            {"image": [{"bytes": b"x", "path": ""}] * len(numbers), "label": numbers}
        )
        pyarrow.parquet.write_table(
            table.replace_schema_metadata(about), tmp_path / f"set/data/{role}-0.parquet"
        )
    sizes = {role: {name: len(x) for name, x in part.items()} for role, part in read("").items()}
    assert sizes == {"train": {"crow": 2, "wren": 1}, "test": {"wren": 1}}


def test_check_leads_with_the_layout_and_counts_its_warnings(photos, tmp_path):
    for name in ("train", "test", "ood"):
        (tmp_path / name).symlink_to(photos / name)
    lines = helpers.cocl("check", tmp_path).out.splitlines()
    assert lines[0].endswith(
        "the splits test/, train/, and a folder for each class: 85 train, 103 test images."
    )
    assert lines[-1].endswith("Warnings: 1.")
    assert len(Sources().open(str(tmp_path))) == 85 + 103 + 21  # to predict, nothing is left out


def test_deep_folders_and_bad_links(tmp_path, log):
    helpers.write_noise(tmp_path / "a", 1)
    (tmp_path / "a/self.png").symlink_to("self.png")
    assert len(Sources().open(str(tmp_path))) == 1 and "self.png is left out" in log.text
    os.makedirs(tmp_path.joinpath(*"d" * 70))
    with pytest.raises(UserError, match="more than 64 deep"):
        Sources().open(str(tmp_path))


@pytest.mark.parametrize("counts", [[500, 5], [500, 50, 5]])
def test_the_smallest_of_few_classes_is_the_tail(counts):
    assert priors.accuracy_groups(counts)["tail"].tolist() == [x == 5 for x in counts]
    assert not priors.accuracy_groups([50, 49])["tail"].any()


seeded = settings(max_examples=250, deadline=None, derandomize=True)
PIECES = [
    "a.jpg",
    "b/c.png",
    "path",
    "id",
    "label",
    "split",
    "train",
    "group",
    "sc_label",
    '"data"',
    '"annotations"',
    '"label"',
    '"path":',
    '"a.jpg"',
    "null",
    *' ,;\t\n\n"{}[]:=01\\\0#\u00e9',
]
texts = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)
readings = st.builds(
    ReadOptions,
    st.sampled_from(["auto", "ignore"]),
    st.integers(-1, 3),
    *[st.sampled_from(["", "", "2", "label"])] * 2,
)


def result_or_refusal(function, *arguments):
    try:
        return function(*arguments)
    except UserError as error:
        assert "\n" not in str(error)


@seeded
@given(texts, readings)
def test_any_text_gives_rows_or_a_clear_error(text, reading):
    for suffix in tables.SUFFIXES:
        parsed = result_or_refusal(tables.parse, f"a{suffix}", text.encode(), reading)
        assert not parsed or all(row.path for row in parsed.rows)
    names = result_or_refusal(labels.read_names, "a", text.encode(), ["0", "1"])
    assert names is None or (names["0"] and names["1"])


folders = st.lists(st.sampled_from(["train", "test", "val", "seg_train", "b", "x"]), max_size=5)
files = st.tuples(folders, st.sampled_from(["a.jpg", "c.png", "d.png", "train.csv", "m.jsonl"]))


@seeded
@given(st.lists(files, min_size=1, max_size=12), texts, readings)
def test_any_tree_gives_images_or_a_clear_error_and_loses_none_in_silence(files, text, reading):
    store, paths = InMemory([text.encode()]), sorted({(*above, name) for above, name in files})
    listing = trees.Listing.of("set", [(x, ImageRef("/".join(x), store, 0)) for x in paths])
    if (images := result_or_refusal(layout.labelled, listing, reading)) is not None:
        every, kept = {ref.name for _, ref in listing.images}, {ref.name for ref in images.refs}
        assert kept == every or (kept < every and images.notes)


@pytest.mark.parametrize(
    "text",
    [
        "[" * 10**6,
        "a.jpg " * 200_000,
        "path" + ",x" * 100_000 + "\na.jpg" * 50_000,
        '"' * 10**6,
        "a.jpg {" * 500,
    ],
    ids=range(5),
)
@pytest.mark.slow
def test_a_megabyte_of_nonsense_takes_little_memory(text):
    tracemalloc.start()
    try:
        for suffix in (".txt", ".csv", ".json"):
            result_or_refusal(tables.parse, f"a{suffix}", text.encode())
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
