"""One contestant of `turns.race`: does its work once for each line of input."""

import importlib
import json
import resource
import sys
import time

if __name__ == "__main__":
    module, function, arguments = json.loads(sys.argv[1])
    work = vars(importlib.import_module(f"benchmarks.{module}"))[function](**arguments)
    for _ in sys.stdin:
        began = time.perf_counter()
        work()
        seconds = time.perf_counter() - began
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(json.dumps({"seconds": seconds, "peak": peak}), flush=True)
