"""The training log: `history.jsonl` and TensorBoard events."""

import contextlib
import json

from etils import epath
from tensorboardX import SummaryWriter

from cocl_jax.runs.folder import write_whole

Line = dict[str, float]


def read(run: epath.Path) -> list[Line]:
    """A damaged line is passed over: the log is never worth stopping for."""
    file, lines = run / "history.jsonl", []
    for text in file.read_bytes().splitlines() if file.exists() else []:
        with contextlib.suppress(ValueError):
            if isinstance(line := json.loads(text), dict) and "step" in line:
                lines.append(line)
    return lines


class History:
    """Continues the log from `step`, dropping lines that a crash left beyond it."""

    def __init__(self, run: epath.Path, step: int) -> None:
        self._file = run / "history.jsonl"
        self._lines = [json.dumps(line) for line in read(run) if line["step"] <= step]
        self._events = SummaryWriter(str(run / "tensorboard"), purge_step=step + 1)

    def append(self, line: Line) -> None:
        self._lines.append(json.dumps(line))
        for name, value in line.items():
            if name != "step":
                self._events.add_scalar(name, value, line["step"])

    def flush(self) -> None:
        # Written whole, because a bucket cannot append.
        write_whole(self._file, "".join(f"{line}\n" for line in self._lines).encode())

    def close(self) -> None:
        self._events.close()
