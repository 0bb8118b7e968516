"""What annotation tools export, as rows: COCO, VOC, CVAT, LabelMe, YOLO and JSON records."""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from defusedxml import ElementTree

from cocl_jax.data.boxes import Box
from cocl_jax.data.sources import columns, rows
from cocl_jax.data.sources.rows import Parsed, Row, role_of, row_of
from cocl_jax.errors import UserError, unique

_Marks = Iterable[tuple[Any, Box | None]]  # a label, and its box if it has one
_MOST_COLUMNS = 1000
_FAINTEST = 0.2  # the confidence that MegaDetector's makers suggest as a threshold
_Record = dict[str, Any]


def _rows(path: str, marks: _Marks, **fields: Any) -> list[Row]:
    """An image with boxes gives those alone, and one with no mark has no class."""
    listed = [*dict.fromkeys(marks)]
    listed = [x for x in listed if x[1]] or listed or [(None, None)]
    if not isinstance(path, str) or not path:
        raise UserError("an image in it has no file name. Export it again.")
    named = [(None if label is None else str(label).strip(), box) for label, box in listed]
    return [row_of(path, label)._replace(box=box, **fields) for label, box in named]


def _around(points: Any, size: Any, in_fractions: bool = False) -> Box:
    corners = np.array(points, float).reshape(-1, 2)
    return Box.of([*corners.min(axis=0), *np.ptp(corners, axis=0)], size, in_fractions)


def _coco(content: dict[str, Any]) -> Parsed:
    names = unique(((str(x["id"]), x["name"]) for x in content["categories"]), "category id")
    images = unique(((str(x["id"]), x) for x in content["images"]), "image id")
    marks, found, left_out = defaultdict(list), [], 0
    for mark in content.get("annotations", ()):
        rows.require_upright(mark | dict(mark.get("attributes") or {}))
        if "score" in mark or (mark.get("segmentation") and not mark.get("bbox")):
            raise UserError("it has scores, or masks with no bbox. Export checked boxes.")
        if mark.get("iscrowd") or mark.get("ignore") or str(mark["image_id"]) not in images:
            left_out += 1
        else:
            marks[str(mark["image_id"])].append((names[str(mark["category_id"])], mark.get("bbox")))
    for number, image in images.items():
        size, place = (image.get("width"), image.get("height")), image.get("location")
        own = [(x, Box.of(box, size) if box else None) for x, box in marks[number]]
        group, role = None if place is None else str(place), role_of(str(image.get("split")))
        found += _rows(image["file_name"], own, group=group, role=role)
    note = f"{left_out} annotations are left out: crowds, ignored, or of images that it lacks."
    groups = ", and groups in `location`" if any(row.group for row in found) else ""
    return Parsed(found, f"COCO annotations{groups}", (note,) if left_out else (), "format")


def _detections(content: dict[str, Any]) -> Parsed:
    """MegaDetector's. Its categories are not species, so this is for prediction."""
    found, left_out, kinds = [], 0, content["detection_categories"]
    for image in content["images"]:
        every = image.get("detections") or ()
        animals = [x for x in every if kinds[x["category"]] == "animal" and x["conf"] >= _FAINTEST]
        found += _rows(image["file"], ((None, Box.of(x["bbox"], None, True)) for x in animals))
        left_out += len(every) - len(animals)
    note = f"{left_out} boxes are left out, as no animals or of a confidence under {_FAINTEST}."
    return Parsed(found, "MegaDetector's boxes", (note,) if left_out else (), "format")


def _labelme(content: dict[str, Any]) -> Parsed:
    size = content.get("imageWidth"), content.get("imageHeight")

    def box(shape: dict[str, Any]) -> Box:
        rows.require_upright(shape)
        points = np.array(shape["points"], float)
        if shape.get("shape_type") in ("point", "points", "line", "linestrip"):
            raise UserError(f"it has a {shape['shape_type']}, which outlines nothing. Draw boxes.")
        if shape.get("shape_type") == "circle":  # its centre, and a point on it
            points = points[0] + np.linalg.norm(points[1] - points[0]) * np.array([[-1], [1]])
        return _around(points, size)

    marks: list[Any] = [(x["label"], box(x)) for x in content["shapes"]]
    marks += [(flag, None) for flag, is_set in (content.get("flags") or {}).items() if is_set]
    return Parsed(_rows(content["imagePath"], marks), "LabelMe annotations", (), "format")


def of_json(content: Any) -> Parsed | None:
    """None unless it is in one of the formats."""
    keys = content.keys() if isinstance(content, dict) else set()
    if {"images", "categories"} <= keys:
        return _coco(content)
    if {"images", "detection_categories"} <= keys:
        return _detections(content)
    return _labelme(content) if {"shapes", "imagePath"} <= keys else None


def _cvat_box(mark: Any, size: Any) -> Box | None:
    rows.require_upright(mark.attrib)
    if mark.tag == "tag":
        return None
    if mark.tag == "box":
        return _around([mark.get(x) for x in ("xtl", "ytl", "xbr", "ybr")], size)
    if mark.tag != "polygon":
        raise UserError(f"it has a {mark.tag}. Export boxes, polygons or tags.")
    return _around(mark.get("points").replace(";", ",").split(","), size)


def of_xml(content: bytes) -> Parsed:
    root = ElementTree.fromstring(content)
    if root.tag == "annotation":
        size = root.findtext("size/width"), root.findtext("size/height")
        corners = [f"bndbox/{x}" for x in ("xmin", "ymin", "xmax", "ymax")]
        objects = root.findall("object")
        for attribute in root.iter("attribute"):
            rows.require_upright({attribute.findtext("name"): attribute.findtext("value")})
        marks = [(x.findtext("name"), _around([*map(x.findtext, corners)], size)) for x in objects]
        name = root.findtext("filename") or "?"
        return Parsed(_rows(name, marks), "Pascal VOC annotations", (), "format")
    if root.tag != "annotations" or root.find("track") is not None:
        raise UserError("it is neither Pascal VOC nor CVAT for images. Export one of those.")
    found = []
    for image in root.findall("image"):
        size, role = (image.get("width"), image.get("height")), role_of(image.get("subset", ""))
        drawn = [(x.get("label"), _cvat_box(x, size)) for x in image]
        found += _rows(image.get("name"), drawn, role=role)
    return Parsed(found, "CVAT annotations", (), "format")


def of_yolo(path: str, text: str, names: Mapping[int, str]) -> list[Row]:
    """Lines of a class's number, and then a box's centre and size or a polygon, as fractions."""
    marks = []
    for label, *numbers in filter(None, map(str.split, text.split("\n"))):
        x = np.array(numbers, float)
        if len(x) < 4 or len(x) % 2 or not (abs(x - 0.5) < 1).all():
            raise ValueError("a line must be a class and a box, with no confidence, angle or point")
        if names and int(label) not in names:
            raise ValueError(f"the list of classes has no name for {label}")
        points = [x[:2] - x[2:] / 2, x[:2] + x[2:] / 2] if len(x) == 4 else x
        marks.append((names.get(int(label), int(label)), _around(points, None, True)))
    return _rows(path, marks)


def _region(value: _Record) -> _Record:
    """Label Studio gives a rectangle, or a polygon's points, in percent."""
    rows.require_upright(value)
    left, top = value.get("x"), value.get("y")
    points = value.get("points") or [(left, top), (left + value["width"], top + value["height"])]
    xs, ys = ([x / 100 for x in axis] for axis in zip(*points, strict=True))
    label = next(x for key, x in value.items() if key.endswith("labels"))
    return {"label": label, "xmin": min(xs), "ymin": min(ys), "xmax": max(xs), "ymax": max(ys)}


def _is_region(value: Any) -> bool:
    return isinstance(value, dict) and any(key.endswith("labels") for key in value)


def _of_task(task: _Record) -> _Record:
    """Label Studio's full export, in the shape of its short one."""
    done = [x for x in task["annotations"] if not x.get("was_cancelled")]
    results = [x for each in done for x in each["result"]]
    if regions := [x["value"] for x in results if _is_region(x.get("value"))]:
        return task["data"] | {"label": regions}
    controls: dict[str, list[str]] = {}
    for x in results:
        if chosen := x.get("value", {}).get("choices"):
            controls.setdefault(x.get("from_name", "label"), []).extend(chosen)
    return task["data"] | {name: [*dict.fromkeys(x)] for name, x in controls.items()}


def _examples(record: Any, number: int) -> list[_Record]:
    """One for each box, or else one."""
    if not isinstance(record, dict):
        raise UserError(f'record {number} is not an object. Write {{"path": ..., "label": ...}}.')
    if isinstance(record.get("data"), dict) and "annotations" in record:
        record = _of_task(record)
    for key, value in record.items():
        if isinstance(value, list) and value and all(map(_is_region, value)):
            rest = {k: x for k, x in record.items() if k not in (key, "width", "height")}
            return [rest | _region(x) for x in value]
        if isinstance(value, dict) and any(name.startswith("bbox") for name in value):
            rest = {k: x for k, x in record.items() if k != key}
            lists = {k.replace("categories", "category"): x for k, x in value.items()}
            each = zip(*lists.values(), strict=True)
            return [rest | dict(zip(lists, x, strict=True)) for x in each] or [rest]
    return [record]


def cell(value: Any) -> str:
    """A list of several stays one in JSON, so that it is never taken for a name."""
    value = value.get("choices") if isinstance(value, dict) else value
    if isinstance(value, list):
        return json.dumps(value, default=str) if len(value) > 1 else cell(next(iter(value), None))
    return "" if value is None else str(value).strip()


def of_records(records: Iterable[tuple[int, Any]], reading: rows.ReadOptions) -> rows.Parsed:
    """Each record comes with its number."""
    examples = [(n, x) for n, record in records for x in _examples(record, n)]
    header = [*dict.fromkeys(itertools.chain.from_iterable(x for _, x in examples))]
    if not header or len(header) > _MOST_COLUMNS:
        raise UserError("it is not a list of images. Give an object for each image.")
    body = [(number, [cell(x.get(key)) for key in header]) for number, x in examples]
    return columns.interpret(header, body, reading)
