"""Timing that is fair on a noisy machine, and the table that reports it."""

import json
import os
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

_SETTLE = 0.05  # seconds for the last rival's threads to stop spinning


def race(*rivals: Callable[[], Any], rounds: int = 5, patience: float = 6.0) -> list[float]:
    """Each rival's best warm time. They take turns, so that a slow spell of the machine hits all alike."""
    for rival in rivals:
        jax.block_until_ready(rival())
    best, began = [float("inf")] * len(rivals), time.perf_counter()
    for done in range(rounds):
        if done >= 2 and time.perf_counter() - began > patience:
            break
        for i, rival in enumerate(rivals):
            time.sleep(_SETTLE)
            turn = time.perf_counter()
            while time.perf_counter() - turn < 0.1:
                start = time.perf_counter()
                jax.block_until_ready(rival())
                best[i] = min(best[i], time.perf_counter() - start)
    return best


def in_new_process(code: str, **settings: str) -> dict[str, float]:
    """Runs a script, which may fill the dict `out`. Adds its whole time in seconds and its peak memory in MB.

    The settings are environment variables.
    """
    peak = "out['peak'] = next(int(x.split()[1]) for x in open('/proc/self/status') if 'VmHWM' in x) / 1024"
    lines = ["import json", "out = {'peak': float('nan')}", textwrap.dedent(code)]
    lines += [peak if sys.platform == "linux" else "", "print(json.dumps(out))"]
    command = [sys.executable, "-P", "-c", "\n".join(lines)]
    # An installed package has its bytecode, so a clone must be allowed to keep its own.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    start = time.perf_counter()
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=environment | settings)
    return json.loads(done.stdout.splitlines()[-1]) | {"whole": time.perf_counter() - start}


def milliseconds(seconds: float) -> str:
    return f"{1000 * seconds:,.{2 if seconds < 0.001 else 1 if seconds < 0.1 else 0}f} ms"


def times(ratio: float) -> str:
    return f"{ratio:.{2 if ratio < 3 else 1 if ratio < 30 else 0}f}×"


def against(text: str, met: bool) -> str:
    return text if met else f"{text} (missed)"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, a row at a time."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
