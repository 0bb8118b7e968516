"""The training log: `history.jsonl` and TensorBoard events."""

import contextlib
import json
import time

from etils import epath
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog
from tensorboardX.summary import scalar

from cocl_jax.runs.files import write_whole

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
        (run / "tensorboard").mkdir(exist_ok=True)
        # Not SummaryWriter: its thread meets a full disk where nothing can catch the error.
        self._events = EventsWriter(str(run / "tensorboard" / "events"))
        self._add_event(step + 1, session_log=SessionLog(status=SessionLog.START))

    def _add_event(self, step: float, **content: object) -> None:
        self._events.write_event(Event(wall_time=time.time(), step=int(step), **content))

    def append(self, line: Line) -> None:
        self._lines.append(json.dumps(line))
        for name in line.keys() - {"step"}:
            self._add_event(line["step"], summary=scalar(name, line[name]))

    def flush(self) -> None:
        # Written whole, because a bucket cannot append.
        write_whole(self._file, "".join(f"{line}\n" for line in self._lines).encode())
        self._events.flush()

    def close(self) -> None:
        with contextlib.suppress(OSError):  # it would hide the error that ended the run
            self._events.close()
