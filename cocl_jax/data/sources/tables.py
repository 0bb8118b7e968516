"""Parses image lists, CSV, JSON and XML into rows. It touches no file."""

import contextlib
import csv
import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from bs4 import UnicodeDammit

from cocl_jax.data import image_io
from cocl_jax.data.sources import annotations, columns
from cocl_jax.data.sources.rows import Parsed, ReadOptions, Row, is_plain, names_image, row_of
from cocl_jax.errors import UserError, some, unique

SUFFIXES = (".txt", ".lst", ".csv", ".tsv", ".jsonl", ".ndjson", ".json", ".xml")
SEPARATORS = ",;\t|"
_LONGEST_LINE = 4096  # of a list
_SUFFIX = "|".join(map(re.escape, image_io.SUFFIXES))
_LIST_LINE = re.compile(rf'"?(.*(?:{_SUFFIX}))"?(?:(\s*[,;|]\s*|\s+)(.*))?', re.IGNORECASE)
_NUMBERS = re.compile(r'[\s"]*-?\d+([\s",;|]+-?\d+)+[\s"]*')
_IMAGE_IN_A_LINE = re.compile(rf'(?:{_SUFFIX})"?\s*(?:[,;\t|]|$)', re.IGNORECASE | re.MULTILINE)
_FILE_AND_LABEL = re.compile(r"\S+\.\w{2,5}([,;\s]+\S+)?")
_END = "\x1e"  # a last row of our own, which an open quote swallows
_FAULTS = (ValueError, RecursionError, TypeError, KeyError, AttributeError, IndexError)
_FAULTS += (OverflowError, SyntaxError)  # type: ignore[assignment]
_DEFAULT = ReadOptions()


def decode(content: bytes) -> str:
    """Text as editors and spreadsheets save it: UTF-8, UTF-16 or Windows-1252."""
    # It goes by the byte order mark, then by this order. Latin-1 takes any bytes, so it never
    # guesses; a guess by statistics misreads short files.
    encodings = ["utf-8", "windows-1252", "latin-1"]
    text = UnicodeDammit(content, user_encodings=encodings).unicode_markup or ""
    if "\0" in text:
        raise UserError("it is not text. Save it as UTF-8.")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def _sc_ood_row(path: str, rest: str, number: int) -> Row:
    try:
        fields = json.loads(rest.replace("'", '"'))
        return row_of(path, str(fields.get("label", "")), fields.get("sc_label", -1) >= 0)
    except (ValueError, TypeError, RecursionError) as error:
        raise UserError(f'Correct line {number} to end as in {{"sc_label": -1}}.') from error


def _labels(separator: str, rest: str) -> list[str]:
    """What follows a path, cut up where it could be several labels."""
    if _NUMBERS.fullmatch(rest):
        return re.findall(r"-?\d+", rest)
    reader = csv.reader([rest], delimiter=separator.strip() or "\t", skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _skipping(parsed: Parsed, numbers: Sequence[int]) -> Parsed:
    skipped = f" (not read, as a title or a comment: line {some(map(str, numbers), 5)})"
    return parsed._replace(description=parsed.description + skipped) if numbers else parsed


def _has_header(text: str, separators: str) -> bool:
    for line in text[:65536].split("\n")[:20]:
        cells = re.split(f"[{separators}]", line.strip().lstrip("# "))
        if _IMAGE_IN_A_LINE.search(line) or _LIST_LINE.fullmatch(line[:_LONGEST_LINE]):
            return False
        if len(cells) > 1 and columns.matching(cells, columns.PATHS):
            return separators != " " or bool(columns.matching(cells, columns.LABELS))
    return False


def _list(text: str, reading: ReadOptions) -> Parsed:
    """Lines of `path`, `path label` (ImageNet-LT, OpenOOD) or `path {json}` (SC-OOD)."""
    for separators in (SEPARATORS, " "):
        if _has_header(text, separators):
            return _csv(text, reading, separators)
    rows, cells, skipped, has_numbers = [], [], {}, False
    for number, line in enumerate(map(str.strip, text.split("\n")), start=1):
        if not line.strip(SEPARATORS):
            continue
        if match := _LIST_LINE.fullmatch(line) if len(line) <= _LONGEST_LINE else None:
            path, rest = match[1], (match[3] or "").strip(" \t,;")
            if rest.lstrip('"')[:1] == "{":
                row = _sc_ood_row(path, rest.strip('"'), number)
            else:
                row = row_of(path, rest.strip(' \t",;'))
                cells.append((number, [path, *_labels(match[2] or "", rest)]))
                has_numbers |= bool(_NUMBERS.fullmatch(rest))
            rows.append(row._replace(may_be_comment=line.startswith("#")))
        elif line.startswith("#") or not rows:
            skipped[number] = line
        else:
            raise UserError(f"line {number} names no image: {line[:60]!r}. Write `path label`.")
    labels = {row.label for row in rows}
    for number, line in skipped.items() if rows else ():  # a mistyped first line is no title
        after = re.split(r"[,;\s]+", line)[1:]
        is_row = _FILE_AND_LABEL.fullmatch(line[:256]) or (len(after) == 1 and after[0] in labels)
        if is_row and not line.startswith("#"):
            raise UserError(f"line {number} names no image: {line[:60]!r}. Write `path label`.")
    if len(cells) == len(rows) > 0:
        words = [x[1].rsplit(maxsplit=1) if len(x) == 2 else [] for _, x in cells]
        if all(len(x) == 2 and is_plain(x[1]) for x in words) and len({x[1] for x in words}) > 1:
            cells = [(n, [x[0], *two]) for (n, x), two in zip(cells, words, strict=True)]
        widths = {len(x) for _, x in cells}
        if has_numbers or (len(widths) == 1 and widths.pop() > 2):
            return _skipping(columns.interpret([], cells, reading), [*skipped])
    parsed = Parsed(rows, "a path and a class on each line")
    return _skipping(parsed._replace(otherwise=_path_last(cells, reading)), [*skipped])


def _path_last(lines: Sequence[tuple[int, list[str]]], reading: ReadOptions) -> Parsed | None:
    """`3 a.jpg` may also be a file's name, so only the files can tell."""
    paths = [(number, cells[0]) for number, cells in lines]
    for separator in (r"\s*[\t,;|]\s*", " +"):
        body = [(n, [x.strip('"') for x in re.split(separator, path)]) for n, path in paths]
        if len({len(x) for _, x in body}) > 1:  # some paths hold the separator themselves
            body = [(n, re.split(separator, path, maxsplit=1)) for n, path in paths]
        if body and all(len(x) > 1 for _, x in body):
            body = [(n, x + cells[1:]) for (n, x), (_, cells) in zip(body, lines, strict=True)]
            try:
                return columns.interpret([], body, reading)
            except UserError:
                return None
    return None


def cells_of(
    text: str, rating: Callable[[list[list[str]]], Any], separators: str = SEPARATORS
) -> list[list[str]]:
    """Splits on the separator that gives the first rows the highest `rating`."""

    def cells(text: str, separator: str) -> list[list[str]]:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        return [[cell if cell == _END else cell.strip() for cell in row] for row in reader]

    try:
        separator = max(separators, key=lambda x: rating(cells(text[:65536], x)))
        table = cells(f"{text}\n{_END}", separator)
    except csv.Error as error:
        raise UserError(f"it is not valid CSV ({error}). Look for an open quote.") from error
    for number, row in enumerate(table, start=1):
        later_lines = [line for x in row if "\n" in x for line in x.split("\n")[1:]]
        has_ids = len(row) > 1 and not any(map(names_image, row))
        is_a_row = (
            (separator in x and _IMAGE_IN_A_LINE.search(x))
            or (has_ids and x.count(separator) >= len(row) - 1 > 1)
            for x in later_lines
        )
        if any(is_a_row) or (number == len(table) and row != [_END]):
            raise UserError(f"row {number} opens a quote that swallows the rows below. Close it.")
    return table[:-1]


def _header_row(table: list[list[str]], first: int | None, titles: list[str]) -> int | None:
    """Its index. `first` is that of the first row that names an image."""
    above = table[: 20 if first is None else first]
    known = [len(columns.matching(x, titles)) for x in above]
    if any(known):
        return max(range(len(known)), key=lambda n: (known[n], sum(map(bool, above[n])), -n))
    if first is None:
        raise UserError("no cell names an image. Give a `path` column with names such as a.jpg.")
    if not (first and 1 < sum(map(bool, above[-1])) >= len(table[first]) - 1):
        return None
    return first - 1


def _is_data(cells: list[str], later: list[list[str]]) -> bool:
    """Whether a row that names no image is a faulty one, and no header or title."""
    recurs = any(x and x == y for row in later[:1000] for x, y in zip(cells, row, strict=False))
    return recurs or bool(_FILE_AND_LABEL.fullmatch(cells[0][:256]) and any(cells[1:]))


def _csv(text: str, reading: ReadOptions, separators: str = SEPARATORS) -> Parsed:
    """With or without a header, below any title rows."""
    keys = [columns.plain(x) for x in (reading.path_column, reading.label_column) if x]
    titles = [*columns.PATHS, *columns.LABELS, *(x for x in keys if not x.isdecimal())]

    def rating(rows: list[list[str]]) -> tuple[bool, int]:
        has_header = any(len(row) > 1 and columns.matching(row, titles) for row in rows[:20])
        return has_header, sum(1 + (len(row) > 1) for row in rows if any(map(names_image, row)))

    table = cells_of(text, rating, separators)
    first = next((n for n, cells in enumerate(table) if any(map(names_image, cells))), None)
    top = _header_row(table, first, titles)
    header, body, skipped = [] if top is None else table[top], [], []
    is_known = bool(columns.matching(header, titles))
    sample = [x for x in table[first:] if x != header][:1000]
    for index, cells in enumerate(table):
        if not any(cells) or (cells == header and (is_known or index != top)):
            continue
        is_title = index <= (first or 0) - 1 if top is None else index <= top
        is_row = len(cells) == len(header) > 1 if first is None else any(map(names_image, cells))
        is_comment = cells[0].startswith("#") and not is_row
        if is_comment or (is_title and (is_known or not _is_data(cells, sample))):
            skipped += [] if index == top else [index + 1]
        elif header and any(cells[len(header) :]):
            raise UserError(f"row {index + 1} has more cells than the header. Quote separators.")
        else:
            body.append((index + 1, cells))
    if not body:
        raise UserError("it has a header, but no rows. Add one for each image.")
    if header and any(x.startswith(('[{"', '{"')) for _, cells in body for x in cells):
        loaded = ((n, dict(zip(header, map(_loaded, cells), strict=False))) for n, cells in body)
        return _skipping(annotations.of_records(loaded, reading), skipped)
    return _skipping(columns.interpret(header, body, reading), skipped)


def _loaded(cell: str) -> Any:
    """Label Studio's CSV has JSON in its cells."""
    with contextlib.suppress(ValueError):
        return json.loads(cell) if cell.startswith(('[{"', '{"')) else cell
    return cell


def _json(text: str, reading: ReadOptions) -> Parsed:
    """A tool's annotations, a list of objects, or an object on each line."""
    loaded, end = json.JSONDecoder(object_pairs_hook=unique).raw_decode(text := text.strip())
    if end < len(text):
        loaded = [*map(json.loads, filter(str.strip, text.split("\n")))]
    elif found := annotations.of_json(loaded):
        return found
    elif isinstance(loaded, dict) and len(loaded) > 1 and all(map(names_image, loaded)):
        loaded = [{"path": path, "label": label} for path, label in loaded.items()]
    listed = loaded if isinstance(loaded, list) else [loaded]
    return annotations.of_records(enumerate(listed, 1), reading)


@contextlib.contextmanager
def naming(file: str) -> Iterator[None]:
    """Turns any fault in a file's content into one line that names the file."""
    try:
        yield
    except UserError as error:
        raise UserError(f"Cannot read {file}: {error}") from error
    except _FAULTS as error:
        said = " ".join(str(error).split())
        cause = f"{said} is missing" if isinstance(error, KeyError) else said
        message = f"Cannot read {file}: it is damaged, or no list of images ({cause[:120]})."
        raise UserError(f"{message} Export it again.") from error


def parse(name: str, content: bytes, reading: ReadOptions = _DEFAULT) -> Parsed:
    """By the suffix of `name`."""
    suffix = name.lower().rpartition(".")[2]
    parser = _csv if suffix in ("csv", "tsv") else _json if "json" in suffix else _list
    with naming(name):
        return annotations.of_xml(content) if suffix == "xml" else parser(decode(content), reading)
