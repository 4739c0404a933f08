"""Measuring in a process of its own, and the peak of its anonymous memory. Linux only."""

from __future__ import annotations

import ctypes
import gc
import importlib
import json
import os
import re
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from benchmarks.harness import timed

MB = 10**6


def _anonymous() -> int:
    return 1024 * int(re.findall(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def watch(call: Callable[[], Any]) -> tuple[dict[str, float], Any]:
    """The seconds of a call, the peak in MB, and how far that is above the level before it."""
    gc.collect()  # JAX lets go of an earlier call's buffers only now
    ctypes.CDLL(None).malloc_trim(0)  # or the call could use what an earlier one has freed
    levels, over = [_anonymous()], threading.Event()

    def sample() -> None:
        while not over.wait(0.002):
            levels.append(_anonymous())

    threading.Thread(target=sample, daemon=True).start()
    seconds, result = timed(call)
    over.set()
    peak = max(levels) / MB
    return {"seconds": seconds, "peak": peak, "rise": peak - levels[0] / MB}, result


def apart(workload: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a module's function, run in a new process."""
    command = [
        sys.executable,
        "-m",
        __name__,
        workload.__module__,
        workload.__name__,
        json.dumps(arguments),
    ]
    env = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    return json.loads(subprocess.check_output(command, env=env))


if __name__ == "__main__":
    module, name, arguments = sys.argv[1:]
    print(json.dumps(getattr(importlib.import_module(module), name)(*json.loads(arguments))))
