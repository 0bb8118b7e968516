"""Works out what the columns of a table mean, and turns its cells into rows."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from cocl_jax.data.boxes import Box
from cocl_jax.data.image_set import is_integer
from cocl_jax.data.sources import rows
from cocl_jax.data.sources.rows import Parsed, ReadOptions, is_plain, names_image, role_of, row_of
from cocl_jax.errors import UserError, some, suggest, unique

Columns = list[tuple[str, ...]]  # the cells of each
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
PATHS: tuple[str, ...] = ("path", "filepath", "imagepath", "filename", "file", "image", "picture")
PATHS += ("photo", "filepaths", "imagename", "imagefile", "imageurl", "img")
PATHS += ("imageid", "imgid", "id", "name")
LABELS = ("label", "class", "classname", "category", "species", "target", "labels", "choice")
LABELS += ("finelabel",)  # type: ignore[assignment]
# Columns of true and false, with the split that each stands for.
_FLAGS = {"isvalid": ("calibration", "train"), "istest": ("test", "train")}
_FLAGS |= dict.fromkeys(("istrain", "istraining", "istrainingimage"), ("train", "test"))
_SPLITS = ("split", "set", "subset", "partition", "phase", "dataset", "usage", *_FLAGS)
_GROUPS = ("group", "groupid", "patient", "patientid", "subjectid")
# Never a class. The later ones are Label Studio's.
_BOOKKEEPING = ("", "id", "index", "unnamed0", "annotationid", "annotator", "leadtime")
_BOOKKEEPING += ("createdat", "updatedat", "agreement")  # type: ignore[assignment]
_OURS = ("isunknown", "action", "finding")  # in what cocl itself writes
_TRUE, _FALSE = ("1", "1.0", "true"), ("0", "0.0", "false", "")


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


def has_boxes(header: Sequence[str]) -> bool:
    names = {*header, *(re.sub("^(bbox|box|roi)(?=.)", "", x) for x in header)}
    return any(set(x) <= names for x in _LAYOUTS) or bool(names & _WHOLE.keys())


def _boxes(
    header: Sequence[str], columns: Sequence[Sequence[str]], numbers: Sequence[int]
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
        return np.array([_numbers(x, row, count) for x, row in zip(cells, numbers, strict=True)])

    for name in places.keys() & rows.ANGLES:
        for cell in set(columns[places[name]]):
            rows.require_upright({name: cell})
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
    sizes = np.nan_to_num(read(size, 2)) if size else np.zeros((len(numbers), 2))
    found = zip(boxes.tolist(), sizes.tolist(), has_box, strict=True)
    return [Box.of(x, sides, in_fractions) if has else None for x, sides, has in found], used + size


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def matching(header: Sequence[str], names: Sequence[str]) -> list[int]:
    """The columns that have one of these names, in the order of the names."""
    known = [*map(plain, header)]
    return [known.index(name) for name in names if name in known]


def _chosen(key: str, value: str, header: Sequence[str], width: int) -> int:
    if found := matching(header, [plain(value)]):
        return found[0]
    if is_integer(value) and 1 <= int(value) <= width:
        return int(value) - 1
    advice = suggest(value, header) if header else f"Give a number from 1 to {width}."
    raise UserError(f"data.{key} is {value}, but it has no such column. {advice}")


def _roles(name: str, cells: Sequence[str]) -> list[str] | None:
    known = {cell: role_of(cell) or "" for cell in set(cells)}
    if roles := _FLAGS.get(plain(name)):
        truths = dict.fromkeys(("yes", *_TRUE), roles[0]) | dict.fromkeys(("no", *_FALSE), roles[1])
        known = {cell: truths.get(cell.lower(), "") for cell in known}
    return [known[cell] for cell in cells] if any(known.values()) else None


def _one_hot(columns: dict[str, Sequence[str]], numbers: Sequence[int]) -> list[str] | None:
    values = {x.lower() for cells in columns.values() for x in cells}
    if len(columns) < 2 or not values <= {*_TRUE, *_FALSE}:
        return None
    labels = []
    for number, *cells in zip(numbers, *columns.values(), strict=True):
        marked = [name for name, x in zip(columns, cells, strict=True) if x.lower() in _TRUE]
        if len(marked) > 1:
            raise UserError(
                f"row {number} marks {some(marked)}. An image can have only one class: mend the "
                "row, or name one column as data.label_column."
            )
        labels.append(marked[0] if marked and marked != ["Unlabeled"] else "")  # Roboflow's word
    return labels


def _path_column(header: Sequence[str], columns: Columns) -> int:
    named = matching(header, PATHS)
    with_images = [n for n, cells in enumerate(columns) if any(map(names_image, cells[:20]))]
    found = [n for n in named if n in with_images] or with_images or named
    if not found:
        raise UserError("no column names the images. Call one `path`, or set data.path_column.")
    return found[0]


def _split_column(header: Sequence[str], columns: Columns) -> tuple[int | None, list[str] | None]:
    """Under one of its usual names, or any column that holds nothing but names of splits."""
    for each in matching(header, _SPLITS):
        if roles := _roles(header[each], columns[each]):
            return each, roles
    for each, cells in enumerate(columns if len(columns) > 2 else ()):
        is_labels = header and plain(header[each]) in LABELS
        if not is_labels and len(words := set(cells)) > 1 and all(map(is_plain, words)):
            return each, _roles("", cells)
    return None, None


def _label_column(
    header: Sequence[str], columns: Columns, others: list[int], path: int
) -> list[int]:
    """With no name to go by: the likeliest column and then its rivals, or none."""
    if header or len(others) < 2:
        return others if len(others) == 1 else []
    numeric = [n for n in others if all(re.fullmatch(r"-?[\d.]*", x) for x in columns[n])]
    if len(numeric) > 3:
        raise UserError(
            f"it has {len(numeric)} columns of numbers, which could be boxes or labels. Give it a "
            "header, such as path,xmin,ymin,xmax,ymax,label, or set data.label_column."
        )
    if others[0] == 0 and 0 in numeric and len(set(columns[0])) == len(columns[0]):
        return _label_column(header, columns, others[1:], path)  # the first one counts the rows
    if others[0] < path:
        raise UserError("its columns are ambiguous. Give it a header, or set data.label_column.")
    return others


def interpret(
    header: Sequence[str], body: Sequence[tuple[int, list[str]]], reading: ReadOptions
) -> Parsed:
    """`body` has each row's number and cells. `header` may be empty."""
    numbers, table = [n for n, _ in body], [cells for _, cells in body]
    width = len(header) or max(map(len, table))
    unique(((x, x) for x in map(plain, header) if x in (*PATHS, *LABELS, *_SPLITS)), "column")
    if len(table) * width > 16 * sum(map(len, table)) + 10**6:
        raise UserError("most of its rows lack most of its columns. Delete the unused ones.")
    columns = [*zip(*((x + [""] * width)[:width] for x in table), strict=True)]
    titles = [f"`{x}`" for x in header] or [f"column {n + 1}" for n in range(width)]
    if reading.path_column:
        path = _chosen("path_column", reading.path_column, header, width)
    else:
        path = _path_column(header, columns)
    has_names = any(map(names_image, columns[path]))
    for number, cell in zip(numbers, columns[path], strict=True):
        if not cell or (has_names and not names_image(cell)):
            raise UserError(f"row {number} names no image: {cell[:60]!r}. Correct or delete it.")
    said, notes, nothing = [f"images in {titles[path]}"], [], [None] * len(table)
    group = next(iter(matching(header, _GROUPS)), None)
    split, roles = _split_column(header, columns) if reading.splits == "auto" else (None, None)
    if reading.splits == "auto" and not roles and matching(header, ["split"]):
        notes.append("`split` is ignored, since it says neither train nor test.")
    boxes, box_places = _boxes([*map(plain, header)], columns, numbers) or (nothing, [])
    unused = [n for n in range(width) if n not in (path, group, split, *box_places)]
    others = [n for n in unused if not header or plain(header[n]) not in _BOOKKEEPING]
    others = [n for n in others if any(columns[n])]
    named = [n for n in matching(header, LABELS) if n != path]
    if reading.label_column:
        named = [_chosen("label_column", reading.label_column, header, width)]
    labels: Sequence[str | None] | None = None
    if header and not named:
        labels = _one_hot({header[n]: columns[n] for n in others}, numbers)
    if labels:
        said.append("a column for each class")
    elif found := named or _label_column(header, columns, others, path):
        labels = columns[found[0]]
        said.append(f"classes in {titles[found[0]]}")
        if found[1:] and not reading.label_column:
            notes.append(
                f"The classes are from {titles[found[0]]}. To take them from "
                f"{some(titles[n] for n in found[1:])}, set data.label_column."
            )
    elif others:
        notes.append(f"Any of {some((titles[n] for n in others), 8)} could hold the classes.")
    for what, place in (("splits", split), ("groups", group)):
        said += [] if place is None else [f"{what} in {titles[place]}"]
    if box_places:
        said.append(f"boxes in {some((titles[n] for n in box_places[:4]), 4)}")
    groups = nothing if group is None else columns[group]
    fields = zip(table, labels or nothing, groups, roles or nothing, boxes, strict=True)
    listed = []
    for cells, label, name, role, box in fields:
        row = row_of(cells[path], label)._replace(group=name, role=role, box=box)
        listed.append(row._replace(may_be_comment=True) if cells[0].startswith("#") else row)
    is_labels = bool(named) and not matching(header, _OURS)
    return Parsed(listed, ", ".join(said), tuple(notes), "name" if is_labels else "guess")
