"""Finds the boxes in a table's columns."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from cocl_jax.data.boxes import Box
from cocl_jax.errors import UserError, some

_SIZES = (("width", "height"), ("w", "h"))
_CORNERS = [("xmin", "ymin", "xmax", "ymax"), ("minx", "miny", "maxx", "maxy")]
_CORNERS += [("x1", "y1", "x2", "y2"), ("x0", "y0", "x1", "y1"), ("xtl", "ytl", "xbr", "ybr")]
_CORNERS += [("left", "top", "right", "bottom")]
_CENTRES = (("xcenter", "ycenter"), ("centerx", "centery"), ("xcentre", "ycentre"), ("cx", "cy"))
_STARTS = (("left", "top"), ("xmin", "ymin"), ("x1", "y1"), ("x", "y"))
_LAYOUTS = dict.fromkeys(_CORNERS, "corners")
_LAYOUTS |= {(*start, *size): "start" for start in _STARTS for size in _SIZES}
_LAYOUTS |= {(*centre, *size): "centre" for centre in _CENTRES for size in _SIZES}
_WHOLE = {"bboxxywh": "start", "bboxxyxy": "corners", "bbox": "", "box": "", "boundingbox": ""}
_IMAGE_SIZES = (("imagewidth", "imageheight"), ("imgwidth", "imgheight"), *_SIZES[:1])
_NUMBER = r"-?\d*\.?\d+(?:[eE][-+]?\d+)?"


def _numbers(cells: Sequence[str], row: int, count: int) -> list[float]:
    """NaN for empty cells. A spreadsheet may write a decimal comma."""
    if all(x.lower() in ("", "nan", "na", "[]") for x in cells):
        return [np.nan] * count
    texts = [x.replace(",", ".") for x in cells] if cells[1:] else re.findall(_NUMBER, cells[0])
    are_numbers = all(re.fullmatch(_NUMBER, x) and abs(float(x)) < 1e9 for x in texts)
    if len(texts) != count or not are_numbers:
        found = " ".join(cells)[:60]
        raise UserError(f"row {row} has {found!r} where a box needs {count} numbers. Correct it.")
    return [*map(float, texts)]


def _require_clear(layout: str, names: Sequence[str], boxes: np.ndarray) -> str:
    if not layout and (boxes[:, 2:] > boxes[:, :2]).all():
        raise UserError(
            "its boxes could be x, y, width, height or two corners. Rename their column to "
            "bbox_xywh or bbox_xyxy."
        )
    if names[0] == "x" and boxes.max() <= 1:
        raise UserError(
            "its boxes' x and y could be their centre or their corner. Rename them to x_center "
            "and y_center, or to left and top."
        )
    return layout or "start"


def are_in(header: Sequence[str]) -> bool:
    names = {*header, *(re.sub("^(bbox|box|roi)(?=.)", "", x) for x in header)}
    return any(set(x) <= names for x in _LAYOUTS) or bool(names & _WHOLE.keys())


def find(
    header: Sequence[str], columns: Sequence[Sequence[str]], rows: Sequence[int]
) -> tuple[list[Box | None], list[int]] | None:
    """Each row's box, and the columns that were used. `header` is in lower case, of letters."""
    places: Mapping[str, int] = {x: n for n, x in enumerate(header)} | {
        re.sub("^(bbox|box|roi)(?=.)", "", x): n for n, x in enumerate(header) if x not in _WHOLE
    }
    layouts = _LAYOUTS | {(name,): layout for name, layout in _WHOLE.items()}
    if not (names := next((x for x in layouts if set(x) <= places.keys()), None)):
        if parts := [x for x in header if x in _CORNERS[0] or x.startswith("bbox")]:
            raise UserError(f"{some(parts)} look like a box. Call them xmin, ymin, xmax, ymax.")
        return None

    def read(used: list[int], count: int) -> np.ndarray:
        cells = zip(*(columns[n] for n in used), strict=True)
        return np.array([_numbers(x, row, count) for x, row in zip(cells, rows, strict=True)])

    used = [places[name] for name in names]
    if len(used) == 1 and not any(len(re.findall(_NUMBER, x)) >= 4 for x in columns[used[0]]):
        return None  # a column called box may be about something else
    boxes = read(used, 4)
    if not (has_box := ~np.isnan(boxes[:, 0])).any():
        return None
    layout = _require_clear(layouts[names], names, boxes[has_box])
    in_fractions = bool(np.nanmax(boxes) < 1.5)
    if layout == "corners":
        boxes[:, 2:] -= boxes[:, :2]
    elif layout == "centre":
        boxes[:, :2] -= boxes[:, 2:] / 2
    pairs = ([header.index(x) for x in pair] for pair in _IMAGE_SIZES if set(pair) <= set(header))
    size = next((x for x in pairs if set(x).isdisjoint(used)), [])
    sizes = np.nan_to_num(read(size, 2)) if size else np.zeros((len(rows), 2))
    found = zip(boxes.tolist(), sizes.tolist(), has_box, strict=True)
    return [Box.of(x, sides, in_fractions) if has else None for x, sides, has in found], used + size
