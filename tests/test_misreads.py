"""A reader understands all that bears on a label, a box, a split or a pixel, or it says why not."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
import tifffile

from cocl_jax import UserError, fit
from cocl_jax.data import datasets, decoding, image_io
from cocl_jax.data.sources import tables
from cocl_jax.data.sources.names import Sources
from tests import helpers

BIRDS = ("crow", "robin", "wren")


def opened(source, **keys):
    overrides = {"data.train": source} | {f"data.{key}": x for key, x in keys.items()}
    return datasets.open_given(helpers.settings("custom", overrides).sets)


def yolo(folder, numbers, files, line="0.5 0.5 0.8 0.8"):
    for n, number in enumerate(numbers):
        helpers.save(folder / f"{n}.png", helpers.scene(n))
        (folder / f"{n}.txt").write_text(f"{number} {line}\n")
    helpers.write_files(folder, files)
    return folder


def birds(folder, count=2):
    return helpers.write_classes(folder, dict.fromkeys(BIRDS, count))


def test_two_lists_of_classes_are_never_merged(tmp_path):
    first = yolo(tmp_path / "a", [0, 1], {"classes.txt": b"crow\nwren"})
    second = yolo(tmp_path / "b", [0, 1], {"data.yaml": b"names: [wren, crow]"})
    with pytest.raises(UserError, match=r"classes\.txt, .*data\.yaml number the classes"):
        opened(tmp_path)
    assert opened(f"{first},{second}")["train"].classes() == ["crow", "wren", "wren", "crow"]


@pytest.mark.parametrize("text", ["1 crow\n2 wren", "2: wren\r\n1: crow\r\n", "1,crow\n2,wren"])
def test_a_list_of_classes_may_number_them(text, tmp_path):
    yolo(tmp_path, [2, 1], {"classes.txt": text.encode()})
    assert opened(tmp_path)["train"].classes() == ["wren", "crow"]


@pytest.mark.parametrize(
    ("line", "files", "cause"),
    [
        ("0.5 0.5 0.2 0.2 0.7 0.7", {"data.yaml": b"kpt_shape: [1, 2]"}, "keypoints"),
        ("0.5 0.5 0.2 0.2 0.7 0.7 2", {}, "no confidence, angle or point"),
        ("0.5 0.5 0.2 0.2 0.01", {}, "no confidence, angle or point"),
        ("0.5 0.5 0.2 0.2", {"classes.txt": b"crow"}, "no name for 1"),
        ("0.5 0.5 0.2 0.2", {"classes.txt": b"0 crow\n0 wren"}, "0 twice"),
    ],
)
def test_yolo_labels_that_mean_more_than_a_box_are_refused(line, files, cause, tmp_path):
    with pytest.raises(UserError, match=cause):
        opened(yolo(tmp_path, [0, 1], files, line))


def coco(mark=(), images=(1, 2), categories=(1, 2)):
    marks = [{"image_id": n, "category_id": n, "bbox": [1, 1, 9, 9]} for n in (1, 2)]
    return json.dumps(
        {
            "images": [{"id": x, "file_name": f"{n}.png"} for n, x in enumerate(images)],
            "categories": [{"id": x, "name": BIRDS[n]} for n, x in enumerate(categories)],
            "annotations": [marks[0] | dict(mark), marks[1]],
        }
    )


VOC = (
    "<annotation><object><name>a</name><bndbox><xmin>1</xmin><ymin>1</ymin><xmax>5</xmax><ymax>5"
    "</ymax></bndbox><attributes><attribute><name>rotation</name><value>30</value></attribute>"
    "</attributes></object></annotation>"
)
LINE = {"label": "a", "points": [[1, 1], [5, 5]], "shape_type": "line"}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.json", coco({"attributes": {"rotation": 90.0}}), "rotated box"),
        ("a.json", coco({"score": 0.01}), "scores"),
        ("a.json", coco({"bbox": [], "segmentation": [[1, 1, 5, 1, 5, 5]]}), "no bbox"),
        ("a.json", coco(images=(1, 2, 1)), "image id 1 twice"),
        ("a.json", coco(categories=(1, 2, 2)), "category id 2 twice"),
        ("a.json", '{"a.png": "crow", "b.png": "wren", "a.png": "wren"}', r"a\.png twice"),
        ("a.json", json.dumps({"imagePath": "a.png", "shapes": [LINE]}), "outlines nothing"),
        ("a.xml", VOC, "rotated box"),
        ("a.csv", "path,label,x1,y1,x2,y2,angle\na.png,crow,1,1,5,5,30", "rotated box"),
        ("a.csv", "path,label,Label\na.png,crow,wren", "column label twice"),
    ],
)
def test_a_field_that_changes_the_meaning_or_a_repeated_id_is_refused(name, text, cause):
    with pytest.raises(UserError, match=f"Cannot read {name}: .*{cause}"):
        tables.parse(name, text.encode())


def test_crowds_faint_boxes_and_people_are_counted_and_left_out():
    parsed = tables.parse("a.json", coco({"iscrowd": 1}).encode())
    assert [x.label for x in parsed.rows] == [None, "robin"] and "1 annotations" in parsed.notes[0]
    found = [("1", 0.93, 0.1), ("1", 0.01, 0.3), ("2", 0.88, 0.5)]
    boxes = [{"category": c, "conf": p, "bbox": [x, x, 0.4, 0.4]} for c, p, x in found]
    content = {"images": [{"file": "a.png", "detections": boxes}]}
    content["detection_categories"] = {"1": "animal", "2": "person"}
    parsed = tables.parse("a.json", json.dumps(content).encode())
    assert [x.box.left for x in parsed.rows] == [10] and "2 boxes are left out" in parsed.notes[0]


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_an_archive_with_one_name_twice_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for content in (b"1", b"2"):
            archive.writestr("crow/1.png", content)
    with pytest.raises(UserError, match=r"crow/1\.png twice"):
        opened(tmp_path / "a.zip")


def test_a_file_of_labels_that_is_not_understood_is_named(tmp_path):
    helpers.write_noise(tmp_path / "data", 2)
    (tmp_path / "labels.json").write_text('{"classes": ["a", "b"], "labels": {"00": 0, "01": 1}}')
    with pytest.raises(UserError, match=r"labels\.json"):
        opened(tmp_path)


def test_a_test_number_gets_its_name_only_from_a_file(tmp_path):
    train, test = birds(tmp_path / "train"), birds(tmp_path / "test") / "val.txt"
    test.write_text("wren/00.png 0\ncrow/00.png 1\nrobin/00.png 2")
    with pytest.raises(UserError, match=r"data\.class_names"):
        opened(train, test=test)
    (names := tmp_path / "names.txt").write_text("wren\ncrow\nrobin\n")
    assert opened(train, test=test, class_names=names)["test"].classes() == [
        "wren",
        "crow",
        "robin",
    ]


@pytest.mark.parametrize(
    ("name", "text"),
    [("meta/test.txt", "crow/00\n"), ("val_list.txt", "00.png"), ("train_test_split.txt", "1 0")],
)
def test_a_split_that_is_not_read_stops_the_read(name, text, tmp_path):
    helpers.write_files(birds(tmp_path), {name: text.encode()})
    with pytest.raises(UserError, match=f"{name} seems to split"):
        opened(tmp_path)
    assert len(opened(tmp_path, splits="ignore")["train"]) == 6


@pytest.mark.parametrize(("column", "marks"), [("is_training_image", "10"), ("is_test", "01")])
def test_a_column_of_true_and_false_is_a_split(column, marks):
    text = "path,label,{}\na.png,crow,{}\nb.png,crow,{}\nc.png,crow,?".format(column, *marks)
    assert [x.role for x in tables.parse("a.csv", text.encode()).rows] == ["train", "test", ""]


@pytest.fixture(scope="module")
def model(keys, photos):
    return fit(photos / "train", overrides=keys)


def test_add_and_adapt_keep_a_publishers_split(model, tmp_path):
    for n in range(10):
        helpers.save(tmp_path / ("train" if n < 7 else "test") / f"wren/{n}.png", helpers.scene(n))
    assert model.add(tmp_path).class_counts.sum() == model.class_counts.sum() + 7
    for call in (lambda: model.add(tmp_path, "wren"), lambda: model.adapt(tmp_path)):
        with pytest.raises(UserError, match="training part alone"):
            call()


def test_the_test_labels_follow_a_class_that_is_removed_or_merged(tmp_path):
    birds(tmp_path / "train"), helpers.write_classes(tmp_path / "test", dict.fromkeys(BIRDS, 1), 1)
    helpers.write_classes(tmp_path / "train", {"x": 0, "y": 0, "z": 0, "tit": 2})
    file = tmp_path / "corrections.csv"
    file.write_text("path,action,label\ntrain/crow,exclude,\ntrain/robin,label,wren\n")
    sets = opened(tmp_path / "train", test=tmp_path / "test", corrections=file)
    assert sets["train"].class_names == ("tit", "wren") and sets["test"].classes() == ["wren"] * 2


def tiff(values, **options):
    tifffile.imwrite(file := io.BytesIO(), values, **options)
    return file.getvalue()


@pytest.mark.parametrize("shape", [(48, 40, 5), (12, 12, 30)])
def test_an_array_with_its_bands_last_keeps_its_shape(shape):
    values = helpers.noise(*shape)
    assert np.array_equal(image_io.shown(tiff(values)), values[..., :3])


def test_no_data_is_a_whole_pixel_and_premultiplied_colours_are_restored():
    pixels = np.array([[[255, 10, 10], [255, 255, 255]]], "B")
    raw = tiff(pixels, photometric="rgb", extratags=[(42113, "s", 0, "255")])
    assert np.asarray(image_io.shown(raw)).tolist() == [[[255, 10, 10], [128, 128, 128]]]
    pixels = np.array([[[51, 0, 0, 51], [0, 0, 0, 0]]], "B")  # pure red at a fifth
    raw = tiff(pixels, photometric="rgb", extrasamples=["assocalpha"])
    assert image_io.shown(raw).getpixel((0, 0)) == (51 + 102, 102, 102)


def test_glare_does_not_set_the_scale_and_another_scale_is_refused(tmp_path):
    ramp = np.linspace(200, 700, 256).astype("H").reshape(16, 16)
    for n in range(20):
        helpers.save(tmp_path / f"{n}.png", np.where((n < 3) & (ramp > 600), 65535, ramp))
    rules = image_io.PixelRules(
        span=decoding.span_of(Sources().open(str(tmp_path)), image_io.PixelRules())
    )
    assert rules.span == (200, 700)
    assert np.ptp(image_io.shown((tmp_path / "0.png").read_bytes(), rules)) == 255
    for values in (16 * ramp, (ramp / 700).astype("f")):
        with pytest.raises(UserError, match=r"another scale .* 200 to 700"):
            image_io.shown(tiff(values), rules)


def test_check_shows_each_class_with_its_boxes(tmp_path):
    source = yolo(tmp_path / "a", [0, 1], {"classes.txt": b"<b>\nwren"})
    helpers.cocl("check", source, f"--output={tmp_path / 'check.html'}")
    page = (tmp_path / "check.html").read_text()
    assert "<h2>&lt;b&gt; " in page and page.count("<img") == 4


@pytest.mark.parametrize("flags", [[], ["--link"]])
def test_sorting_never_moves_or_overwrites(flags, model, photos, tmp_path):
    model.save(saved := tmp_path / "a.cocl")
    sources, out = (photos / "test", photos / "ood"), tmp_path / "sorted"
    rows = model.predict(sources)
    folder = (
        "unknown"
        if rows[0].is_unknown
        else f"known/{rows[0].label.replace('<', '_').replace('>', '_')}"
    )
    helpers.write_files(out, {f"{folder}/00.png": b"mine"})
    for _ in range(2):
        helpers.cocl("predict", f"--workdir={saved}", *sources, f"--copy_to={out}", *flags)
    copies = [*out.rglob("*.png")]
    assert sorted(x.read_bytes() for x in copies) == sorted(
        [b"mine", *(Path(x.path).read_bytes() for x in rows)]
    )
    assert sum(x.is_symlink() for x in copies) == len(flags) * len(rows)
    assert sum(x.parent == out / "unknown" for x in copies) == sum(
        x.is_unknown for x in [rows[0], *rows]
    )
    inside = f"--copy_to={photos / 'ood/sorted'}"
    assert "among the images" in helpers.refusal("predict", f"--workdir={saved}", *sources, inside)


def test_hugging_faces_fine_label_is_the_class(tmp_path):
    helpers.scene(0).save(file := io.BytesIO(), "PNG")
    columns = {
        "img": [{"bytes": file.getvalue()}] * 2,
        "coarse_label": [0, 0],
        "fine_label": [7, 3],
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "a.parquet")
    assert opened(tmp_path / "a.parquet")["train"].classes() == ["7", "3"]
