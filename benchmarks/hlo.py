"""Counts what a compiled step launches, from the text of XLA's optimised program."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?(%\S+) .*?\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%\S+) = (.*?) ([a-z-]+)\((.*?)\)(?:, |$)")
# These only name or rearrange buffers.
_FREE = ("parameter", "get-tuple-element", "tuple", "bitcast", "constant", "opt-barrier")
_FREE += ("partition-id", "replica-id")
_COLLECTIVES = ("all-reduce", "all-gather", "all-to-all", "reduce-scatter", "collective-permute")


class Launch(NamedTuple):
    kind: str
    bytes: int  # that it reads and writes; of a collective, that each device puts in
    origin: str  # the path of JAX's operation
    line: str

    @property
    def is_collective(self) -> bool:
        return self.kind in _COLLECTIVES


def bytes_of(shapes: str) -> int:
    """Of all the arrays in a text such as `(bf16[8,3], pred[])`."""
    total = 0
    for bits, sides in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes):
        total += int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sides)))
    return total


def _attribute(name: str, line: str) -> str:
    found = re.search(rf'{name}=(".*?"|[^, ]*)', line)
    return found[1].strip('"') if found else ""


def _kind(operation: str, line: str) -> str:
    target = _attribute("custom_call_target", line)
    if target.startswith("__cudnn$conv"):
        return "convolution"
    if target.startswith("__cudnn$fmha"):
        return "attention"
    if target.startswith("__cublas") or "gemm_fusion" in line.partition("=")[0]:
        return "matrix product"
    if operation == "fusion":
        is_network = "Network" in _attribute("op_name", line)
        return "elementwise, in the network" if is_network else "elementwise, elsewhere"
    return {"while": "inner loop"}.get(operation, target or operation.removesuffix("-start"))


def _launches(computation: str, resident: set[str]) -> Iterator[Launch]:
    shapes = {}
    for line in computation.splitlines():
        if not (found := _INSTRUCTION.match(line)):
            continue
        name, shape, operation, operands = found.groups()
        shapes[name] = shape
        if operation in _FREE or operation.endswith("-done"):
            continue
        inputs = [shapes.get(operand, "") for operand in re.findall(r"%[\w.-]+", operands)]
        read = sum(bytes_of(x) for x in inputs if x.partition("{")[0] not in resident)
        kind = _kind(operation, line)
        written = 0 if kind in _COLLECTIVES else bytes_of(shape)
        yield Launch(kind, read + written, _attribute("op_name", line), line)


def launches_of_a_step(program: str, loops: bool, resident: set[str]) -> list[Launch]:
    """If the program `loops` over steps, those of that loop's body.

    `resident` has the shapes of whole sets, such as `u8[50,32,32,3]`. A step reads only a few of
    their rows, so they do not count.
    """
    found = _COMPUTATION.findall(program)
    computations = {name: body for _, name, body in found}
    (entry,) = (body for is_entry, _, body in found if is_entry)
    launches = list(_launches(entry, resident))
    if not loops:
        return launches
    bodies = [computations[_attribute("body", x.line)] for x in launches if x.kind == "inner loop"]
    return list(_launches(max(bodies, key=len), resident))
