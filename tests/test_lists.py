import csv
import io
import json
import tarfile

import pytest
from hypothesis import given, settings, strategies as st

from cocl_jax import UserError
from cocl_jax.data.sources import tables
from cocl_jax.data.sources.names import Sources
from tests import helpers

quickly = settings(max_examples=150, deadline=None, derandomize=True)


@pytest.fixture
def opened(tmp_path):
    for name in ("a/1.png", "b/my é.png"):
        helpers.save(tmp_path / name, helpers.noise(4, 4, 3))

    def open_list(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        images = Sources().open(str(tmp_path / name))
        paths = [ref.name.removeprefix(f"{tmp_path}/") for ref in images.refs]
        return list(zip(paths, images.classes(), strict=True))

    return open_list


@pytest.mark.parametrize(
    "content",
    [
        "path,label\na/1.png,x\nb/my é.png,y z\n",
        "\ufeffMy birds;\r\n\r\nPath;Label\r\na\\1.png;x\r\n;\r\nb\\my é.png;y z\r\n",
        'note\tCLASS\tFile name\n\tx\ta/1.png\nhm\t"y z"\t"b/my é.png"'.encode("utf-16"),
        "a/1.png, x\rb/my é.png, y z".encode("cp1252"),
    ],
)
def test_csv_however_it_was_saved(opened, content):
    assert opened("list.csv", content) == [("a/1.png", "x"), ("b/my é.png", "y z")]


@quickly
@given(
    st.lists(
        st.sampled_from(["é", "€", "½", "œuf", "Müller", "ß", "x", "\u2019s"]),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_two_lines_are_enough_to_tell_the_encoding(names, encoding):
    text = f"path,label\n{names[0]}.jpg,{' '.join(names)}\n"
    assert tables.decode(text.encode(encoding)) == text


def test_a_list_with_spaces_and_gaps_in_its_labels(opened):
    rows = opened("list.txt", "a/1.png 1\r\nb/my é.png 5\n\na/1.png\t2\n")
    assert rows == [("a/1.png", "1"), ("b/my é.png", "5"), ("a/1.png", "2")]


def test_absent_files_are_counted(opened, tmp_path):
    with pytest.raises(
        UserError, match=f"2 of the 10 files.*first path tried was {tmp_path}/x.png"
    ):
        opened("list.txt", "a/1.png 0\n" * 8 + "x.png 1\ny.png 1\n")


def test_paths_are_looked_for_in_the_data_folder_too(photos, tmp_path):
    (tmp_path / "list.txt").write_text("ood/00.png -1\n")
    images = Sources(str(photos)).open(str(tmp_path / "list.txt"))
    assert (images.refs[0].name, images.classes()) == (f"{photos}/ood/00.png", [None])


def test_sc_label_moves_images_to_the_known_side(trained, tmp_path):
    helpers.write_noise(tmp_path / "images" / "tin", 10)
    fields = [{"label": -1, "sc_label": n if n < 3 else -1, "full_label": 9} for n in range(10)]
    file = tmp_path / "imglist" / "benchmark_cifar10" / "test_tin.txt"
    file.parent.mkdir(parents=True)
    file.write_text("".join(f"tin/{n:02}.png {json.dumps(x)}\n" for n, x in enumerate(fields)))
    flags = f"--workdir={trained}", f"--ood=tin={file}", f"--output={tmp_path}/metrics.json"
    helpers.cocl("evaluate", *flags)
    found = helpers.metrics(tmp_path)
    assert (found["ood"]["tin"]["n_ood"], found["ood"]["tin"]["n_id"]) == (7, 106)
    assert found["accuracy"] == helpers.metrics(trained)["accuracy"]


def test_real_sc_ood_and_openood_lists(real_data, tmp_path):
    with tarfile.open(f"{real_data}/imglist_samples.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    images = Sources(str(tmp_path)).open("scood/imglist/benchmark_cifar100/test_tin.txt")
    assert (len(images), images.is_known.sum()) == (64, 17)
    files = list(tmp_path.glob("openood/**/*.txt"))
    assert len(files) == 18
    for file in files:
        expected = [line.split() for line in file.read_text().splitlines()]
        assert [
            [row.path, row.label or "-1"] for row in tables.parse(file.name, file.read_bytes()).rows
        ] == expected


words = st.text("ab é,;\"'|1", min_size=1, max_size=8).map(lambda text: f"x{text}y")


@quickly
@given(st.lists(st.tuples(words, words), min_size=1, max_size=5), st.sampled_from(",;\t"))
def test_whatever_the_csv_module_writes_is_read_back(rows, separator):
    rows = [(f"{path}.jpg", label) for path, label in rows]
    csv.writer(buffer := io.StringIO(), delimiter=separator).writerows([("path", "label"), *rows])
    assert [row[:2] for row in tables.parse("a.csv", buffer.getvalue().encode()).rows] == rows


@quickly
@given(st.dictionaries(st.text("abc", min_size=1), st.text("xyz/", min_size=1).map("no{}".format)))
def test_named_sets_are_read_back(sets):
    assert Sources().named(", ".join(f"{name}={source}" for name, source in sets.items())) == sets
