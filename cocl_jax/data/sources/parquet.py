"""Images and their labels in Parquet files, as Hugging Face publishes them."""

import dataclasses
import io
import json

from cocl_jax.data.image_set import ImageRef, ImageSet, InMemory, class_name
from cocl_jax.data.sources import columns, lists, records, tables
from cocl_jax.data.sources.rows import Parsed, ReadOptions
from cocl_jax.errors import UserError


def read(file: ImageRef, reading: ReadOptions) -> ImageSet | Parsed:
    """Its images, or its rows if it only names them. It is held in memory whole."""
    import pyarrow
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.read_table(io.BytesIO(file.read()))  # type: ignore[arg-type]
        about = json.loads((table.schema.metadata or {}).get(b"huggingface", "{}"))
    except (pyarrow.ArrowException, ValueError, OSError) as error:
        raise UserError(f"{file.name} is damaged or over 1 GB. Copy or split it.") from error
    structs = [x for x in table.schema if pyarrow.types.is_struct(x.type)]
    holders = [x.name for x in structs if x.type.get_field_index("bytes") >= 0]
    if not holders:
        with tables.naming(file.name):
            return records.interpret(enumerate(table.to_pylist(), start=1), reading)
    store = InMemory([(cell or {}).get("bytes") or b"" for cell in table[holders[0]].to_pylist()])
    refs = [ImageRef(f"{file.name}[{row}]", store, row) for row in range(len(table))]
    if any(name == "objects" or name.startswith("bbox") for name in table.column_names):
        others = table.drop_columns(holders).to_pylist()
        with tables.naming(file.name):
            numbered = (
                (n + 1, {"path": f"{n}.png"} | {k: x for k, x in row.items() if k != "path"})
                for n, row in enumerate(others)
            )
            parsed = records.interpret(numbered, dataclasses.replace(reading, path_column="path"))
        own = [refs[int(x.path.removesuffix(".png"))] for x in parsed.rows]
        return lists.image_set(file.name, parsed.rows, own)
    wanted = [columns.plain(reading.label_column)] if reading.label_column else columns.LABELS
    if not (found := columns.matching(table.column_names, wanted)):
        return ImageSet.of(refs)
    column = table.column_names[found[0]]
    listed = about.get("info", {}).get("features", {}).get(column, {}).get("names", [])
    names = {str(n): name for n, name in enumerate(listed)}
    labels = map(records.cell, table[column].to_pylist())
    return ImageSet.of(refs, [class_name(names.get(x, x)) for x in labels])
