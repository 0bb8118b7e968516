"""Flattens JSON and Parquet records into a table's cells: Hugging Face's, and Label Studio's."""

import itertools
import json
from collections.abc import Iterable
from typing import Any

from cocl_jax.data.sources import columns
from cocl_jax.data.sources.rows import Parsed, ReadOptions
from cocl_jax.errors import UserError

_MOST_COLUMNS = 1000
_Record = dict[str, Any]


def _region(value: _Record) -> _Record:
    """Label Studio gives a rectangle, or a polygon's points, in percent."""
    if value.get("rotation"):
        raise UserError("it has a rotated box, which cannot be cut out. Draw it upright.")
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


def interpret(records: Iterable[tuple[int, Any]], reading: ReadOptions) -> Parsed:
    """Each record comes with its number."""
    examples = [(n, x) for n, record in records for x in _examples(record, n)]
    header = [*dict.fromkeys(itertools.chain.from_iterable(x for _, x in examples))]
    if not header or len(header) > _MOST_COLUMNS:
        raise UserError("it is not a list of images. Give an object for each image.")
    body = [(number, [cell(x.get(key)) for key in header]) for number, x in examples]
    return columns.interpret(header, body, reading)
