"""Every row and file is used or named, what is no class never becomes one, and boxes are cut."""

import io
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given, settings, strategies as st
from PIL import Image

from cocl_jax import Classifier, UserError
from cocl_jax.data import datasets, image_io
from cocl_jax.data.boxes import Box
from cocl_jax.data.sources import tables
from tests import helpers

CLEAN = {"train": {"1": "crow", "2": "crow", "3": "wren"}}
seeded = settings(max_examples=200, deadline=None, derandomize=True)


def opened(source, **keys):
    overrides = {"data.train": source} | {f"data.{key}": x for key, x in keys.items()}
    return datasets.open_given(helpers.settings("custom", overrides).sets)


@pytest.fixture
def read(tmp_path):
    """Each split's classes by the image's stem, from a table beside 1.png to 4.png and #5.png."""
    for n, stem in enumerate(["1", "2", "3", "4", "#5"]):
        helpers.save(tmp_path / f"{stem}.png", helpers.scene(n))

    def classes(name, text, **keys):
        (tmp_path / name).write_text(text)
        return {
            role: {
                x.name.split("/")[-1][:-4]: y
                for x, y in zip(part.refs, part.classes(), strict=True)
            }
            for role, part in opened(tmp_path / name, **keys).items()
        }

    return classes


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "crow 1.png\ncrow 2.png\nwren 3.png"),
        ("a.lst", "0\tcrow\t1.png\n1\tcrow\t2.png\n2\twren\t3.png"),
        ("a.txt", "label path\ncrow 1.png\ncrow 2.png\nwren 3.png"),
        ("a.txt", "Birds of 2024\n# by hand\n1.png crow\n2.png crow\n#9.png wren\n3.png wren"),
        (
            "a.csv",
            'path,label,note\n1.png,crow,"two\nlines, really"\n2.png,crow,5" long\n3.png,wren,',
        ),
        ("a.csv", "path,label\n1.png,['crow']\n2.png,crow\n3.png,wren\n4.png,[]"),
        ("a.csv", "# path,label\n1.png,crow\n2.png,crow\n3.png,wren\n4.png,crow\n4.png,wren"),
        ("a.json", '{"1.png": "crow", "2.png": "crow", "3.png": "wren"}'),
        (
            "a.csv",
            "annotation_id,annotator,bird,created_at,id,image,lead_time\n"
            + "\n".join(
                f"{n},1,{x},now,{n},/data/upload/{n}.png,2.5" for n, x in CLEAN["train"].items()
            ),
        ),
    ],
)
def test_tables_as_people_write_them(read, name, text):
    assert read(name, text) == CLEAN


@pytest.mark.parametrize("word", ["NA", "NaN", "null", "None", "#N/A", "n/a", "-1", "-1.0", "?"])
def test_a_missing_label_is_counted_and_left_out(read, log, word):
    text = f"path,label\n1.png,crow\n2.png,crow\n3.png,wren\n4.png,{word}"
    assert read("a.csv", text) == CLEAN and "1 images have no class" in log.text
    if word != "-1":
        assert read("a.csv", text, keep=word)["train"]["4"] == word


def test_whole_numbers_with_a_gap_are_not_other_classes(read):
    found = read("a.csv", "path,label\n1.png,1.0\n2.png,1\n3.png,2.0\n4.png,")
    assert found == {"train": {"1": "1", "2": "1", "3": "2"}}


@pytest.mark.parametrize(("name", "gap"), [("a.csv", ","), ("a.txt", " ")])
def test_a_path_may_start_with_a_hash(read, log, name, gap):
    text = "1.png,crow\n#5.png,wren\n#6.png,wren".replace(",", gap)
    assert read(name, text) == {"train": {"1": "crow", "#5": "wren"}} and "#6.png" in log.text


@pytest.mark.parametrize("header", ["", "path,label,split\n"])
@pytest.mark.parametrize(("name", "gap"), [("a.csv", ","), ("a.txt", "\t"), ("a.txt", " ")])
def test_a_split_column_is_used_in_any_table(read, header, name, gap):
    text = f"{header}1.png,crow,train\n2.png,crow,train\n3.png,wren,train\n4.png,wren,test"
    assert read(name, text.replace(",", gap)) == CLEAN | {"test": {"4": "wren"}}


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", 'path,label,note\n1.png,a,"open\n2.png,a,\n3.png,b,', "row 2 opens a quote"),
        ("a.csv", 'path,label,note\n1.png,a,"x\n2.png,a,\n3.png,b,y"\n4.png,b,', "row 2 opens"),
        ("a.csv", 'id,label,note\n1,a,"x\n2,a,\n3,b,y"\n4,b,', "row 2 opens"),
        ("a.csv", "path,label\n1.pgn,a\n2.png,a\n3.png,b", "row 2 names no image"),
        ("a.csv", "1.pgn,a\n2.png,a\n3.png,b", "row 1 names no image"),
        ("a.txt", "1.pgn c\n2.png a\n3.png b", "line 1 names no image"),
        ("a.csv", "path,label\n1.png,a\n2.png,b\n3.png,a;b", r"3\.png has several labels"),
        ("a.csv", "path,label\n1.png,a\n2.png,b\n3.png,a b", "several labels"),
        ("a.csv", "path,label\n1.png,a\n2.png,\"['b', 'c']\"", "several labels"),
        ("a.jsonl", '{"path": "1.png", "label": ["a", "b"]}', "several labels"),
        ("a.csv", "1.png,0,0,9,9,a\n2.png,1,1,8,8,b", "could be boxes or labels"),
        ("a.csv", 'path,label,bbox\n1.png,a,"[1, 1, 9, 9]"', "bbox_xywh or bbox_xyxy"),
        ("a.csv", "path,label,x,y,w,h\n1.png,a,.5,.5,.2,.2", "centre or their corner"),
        ("a.csv", "path,label,xmin,ymin\n1.png,a,1,1", "look like a box"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY b "c">]><annotations>&b;</annotations>', "damaged"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_cause(read, name, text, message):
    with pytest.raises(UserError, match=message):
        read(name, text)


def test_measurements_are_no_classes(photos, tmp_path):
    rows = (f"{x},{n / 7:.3f}" for n, x in enumerate(photos.glob("ood/*")))
    (tmp_path / "a.csv").write_text("\n".join(["path,weight", *rows]))
    with pytest.raises(UserError, match="measurements or ids"):
        opened(tmp_path / "a.csv")


def test_a_folders_masks_unlabelled_images_and_other_files_are_named(tmp_path, log):
    for n, name in enumerate(["crow/1", "crow/2", "wren/3", "mask/1", "_Unlabeled/4"]):
        helpers.save(tmp_path / f"{name}.jpg", helpers.scene(n))  # mask/ holds photos of masks
    flat = helpers.scene(0).convert("L").point(lambda x: 255 * (x > 128))
    for name in ("crow/1_mask.png", "wren/3-seg.png", "masks/2.png"):
        helpers.save(tmp_path / name, flat)
    helpers.write_files(tmp_path, {"crow/5.CR2": b"x", "crow/scan": b"x", "README.md": b"x"})
    train = opened(tmp_path)["train"]
    assert (train.class_names, train.counts().tolist()) == (("crow", "mask", "wren"), [2, 1, 1])
    for said in ("3 images are masks", "_Unlabeled", "2 files are of no type", "crow/5.CR2"):
        assert said in log.text
    assert len(opened(tmp_path, keep="masks,_Unlabeled")["train"]) == 8


def test_archives_in_a_folder_are_its_splits(photos, tmp_path):
    shutil.make_archive(tmp_path / "train", "zip", photos / "train")
    shutil.make_archive(tmp_path / "test", "gztar", photos, "test")
    assert {role: len(x) for role, x in opened(tmp_path).items()} == {"train": 85, "test": 103}


def test_a_parquet_file_of_names(read, tmp_path):
    rows = [{"file_name": f"{n}.png", "label": x} for n, x in CLEAN["train"].items()]
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), tmp_path / "metadata.parquet")
    for source in (tmp_path, tmp_path / "metadata.parquet"):
        assert opened(source)["train"].classes() == ["crow", "crow", "wren"]


def test_folders_that_are_sites_and_a_table_that_is_not(tmp_path):
    names = [f"site{n % 2}/{n}.png" for n in range(6)]
    for n, name in enumerate(names):
        helpers.save(tmp_path / name, helpers.scene(n))
    (tmp_path / "a.csv").write_text(
        "\n".join(["path,label", *(f"{x},{'ab'[n > 2]}" for n, x in enumerate(names))])
    )
    with pytest.raises(UserError, match="give different classes"):
        opened(tmp_path)
    assert opened(tmp_path, class_level=1)["train"].class_names == ("site0", "site1")
    traps = {
        "images": [{"id": x, "file_name": x, "location": x[:5]} for x in names],
        "annotations": [{"image_id": x, "category_id": int(n > 2)} for n, x in enumerate(names)],
        "categories": [{"id": 0, "name": "fox"}, {"id": 1, "name": "owl"}, {"id": 2, "name": "no"}],
    }
    (tmp_path / "a.csv").rename(tmp_path / "a.json").write_text(json.dumps(traps, indent=1))
    for source in (tmp_path, tmp_path / "a.json"):
        train = opened(source)["train"]
        assert train.classes() == ["fox"] * 3 + ["owl"] * 3
        assert [train.group_names[x] for x in train.groups] == ["site0", "site1"] * 3
    (tmp_path / names[0]).unlink()  # no fault of the annotations makes the sites the classes
    with pytest.raises(UserError, match="1 of the 6 files"):
        opened(tmp_path)
    (tmp_path / "a.json").write_text(json.dumps(traps)[:-9])
    with pytest.raises(UserError, match="it is damaged"):
        opened(tmp_path)


SCENE = helpers.noise(20, 40, 3)
BOXES = {"crow": (4, 2, 8, 10), "wren": (20, 8, 16, 4)}  # left, top, width, height


def each(pattern, between="\n"):
    """The pattern for each box. Capitals are fractions of the image, and p is for percent."""
    texts = []
    for n, (label, (x, y, w, h)) in enumerate(BOXES.items()):
        pixels = {"x": x, "y": y, "w": w, "h": h, "r": x + w, "b": y + h}
        pixels |= {"u": x + w / 2, "v": y + h / 2}
        parts = {k.upper(): z / (40 if k in "xwru" else 20) for k, z in pixels.items()}
        percent = {f"p{k}": 100 * z for k, z in parts.items()}
        texts.append(pattern % (pixels | parts | percent | {"label": label, "n": n}))
    return between.join(texts)


REGION = '{"x": %(pX)s, "y": %(pY)s, "width": %(pW)s, "height": %(pH)s, '
REGION += '"rectanglelabels": ["%(label)s"]}'
CORNERS = "<xmin>%(x)s</xmin><ymin>%(y)s</ymin><xmax>%(r)s</xmax><ymax>%(b)s</ymax>"
EXPORTS = {
    "corners": {
        "a.csv": "filename,width,height,class,xmin,ymin,xmax,ymax\n"
        + each("s.png,40,20,%(label)s,%(x)s,%(y)s,%(r)s,%(b)s")
    },
    "sizes": {"a.csv": "path;label;x;y;w;h\n" + each("s.png;%(label)s;%(x)s,0;%(y)s;%(w)s;%(h)s")},
    "centres": {
        "a.csv": "path,label,cx,cy,w,h\n" + each("s.png,%(label)s,%(U)s,%(V)s,%(W)s,%(H)s")
    },
    "COCO, drawn on a larger copy": {
        "annotations/a.json": json.dumps(
            {
                "images": [{"id": 7, "file_name": "s.png", "width": 80, "height": 40}],
                "categories": [{"id": x, "name": x} for x in BOXES],
                "annotations": [
                    {"image_id": 7, "category_id": x, "bbox": [2 * z for z in box]}
                    for x, box in BOXES.items()
                ],
            }
        )
    },
    "Hugging Face": {
        "metadata.jsonl": json.dumps(
            {"file_name": "s.png", "objects": {"bbox": [*BOXES.values()], "categories": [*BOXES]}}
        )
    },
    "Label Studio": {
        "a.json": '[{"data": {"image": "/data/upload/1/0a1b2c3d-s.png"}, '
        '"annotations": [{"result": [' + each(f'{{"value": {REGION}}}', ",") + "]}]}]"
    },
    "Label Studio, CSV": {
        "a.csv": 'id,image,label\n1,s.png,"[' + each(REGION, ",").replace('"', '""') + ']"'
    },
    "CVAT": {
        "annotations.xml": '<annotations><image name="s.png" width="40" height="20">'
        + each('<box label="%(label)s" xtl="%(x)s" ytl="%(y)s" xbr="%(r)s" ybr="%(b)s"/>')
        + "</image></annotations>"
    },
    "VOC": {
        "Annotations/s.xml": "<annotation><filename>old.jpg</filename>"
        + each(f"<object><name>%(label)s</name><bndbox>{CORNERS}</bndbox></object>")
        + "</annotation>"
    },
    "LabelMe": {
        "s.json": '{"imagePath": "s.png", "shapes": ['
        + each('{"label": "%(label)s", "points": [[%(r)s, %(y)s], [%(x)s, %(b)s]]}', ",")
        + "]}"
    },
    "YOLO": {
        "labels/s.txt": each("%(n)s %(U)s %(V)s %(W)s %(H)s"),
        "data.yaml": "names: [crow, wren]",
    },
}


@pytest.mark.parametrize("tool", EXPORTS)
def test_each_box_is_an_example(tmp_path, tool):
    helpers.save(tmp_path / "images/s.png", SCENE)
    helpers.write_files(tmp_path, {name: text.encode() for name, text in EXPORTS[tool].items()})
    alone = [tmp_path / x for x in EXPORTS[tool] if tool not in ("VOC", "YOLO")]
    for source in (tmp_path, *alone):
        train = opened(source)["train"]
        assert train.classes() == [*BOXES]
        for ref, (x, y, w, h) in zip(train.refs, BOXES.values(), strict=True):
            np.testing.assert_array_equal(image_io.shown(ref.read()), SCENE[y : y + h, x : x + w])


def test_boxes_are_predicted_and_a_bad_one_is_named(trained, photos, tmp_path):
    files = [photos / "test/robin/00.png", photos / "test/unknown/00.png"]
    helpers.save(tmp_path / "s.png", np.hstack([Image.open(x) for x in files]))
    text = "path,left,top,width,height\ns.png,0,0,12,12\ns.png,12,0,12,12\ns.png,30,0,5,5"
    (tmp_path / "a.csv").write_text(text)
    classifier = Classifier.load(trained)
    *rows, outside = classifier.predict(tmp_path / "a.csv")
    expected = [pytest.approx(row[1:-1], abs=1e-4) for row in classifier.predict(files)]
    assert [row[1:-1] for row in rows] == expected and "outside the 24x12" in outside.error
    assert rows[1].path.endswith("s.png#xywh=12,0,12,12")
    assert classifier.predict(rows[1].path)[0][1:-1] == expected[1]


def test_a_box_follows_the_exif_turn_and_notices_another_shape():
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(SCENE)).save(file := io.BytesIO(), "PNG", exif=exif)
    box = Box.of(BOXES["crow"], (40, 20))
    np.testing.assert_array_equal(box.cut(image_io.shown(file.getvalue())), SCENE[2:12, 4:12])
    with pytest.raises(UserError, match="another shape"):
        box.cut(Image.fromarray(np.rot90(SCENE)))


@seeded
@given(st.sampled_from([x for files in EXPORTS.values() for x in files.items()]), st.data())
def test_a_damaged_export_gives_rows_or_a_clear_error(file, data):
    name, text = file
    start = data.draw(st.integers(0, len(text)))
    patch = data.draw(st.sampled_from(["", "null", "[]", "{}", '"', "1e999", "-", "NaN", "<", ","]))
    text = text[:start] + patch + text[start + data.draw(st.integers(0, 12)) :]
    try:
        rows = tables.parse(name, text.encode()).rows
    except UserError as error:
        assert name in str(error) and "\n" not in str(error)
    else:
        assert all(row.path and np.isfinite(row.box or 0).all() for row in rows)


@pytest.mark.slow
def test_class_names_under_a_locale_that_is_not_utf_8(tmp_path):
    helpers.write_classes(tmp_path / "set", {"0": 1, "1": 1})
    (tmp_path / "names.txt").write_text("café\n鳥\n", "utf-8")
    command = "check", tmp_path / "set", f"--config.data.class_names={tmp_path}/names.txt"
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    said = subprocess.check_output(
        [sys.executable, "-m", "cocl_jax", *command], env=os.environ | plain
    )
    assert rb"caf\xe9" in said
