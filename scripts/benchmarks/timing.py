"""Timing on a machine whose speed drifts, and peak memory in a process of its own."""

import json
import os
import subprocess
import sys
import time
from typing import NamedTuple

import torch

_PROBE = """
import json, re, sys, time, torch, torch_agtv
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
imported, seconds, names = peak(), [], {}
exec(sys.argv[1], names)
for _ in range(int(sys.argv[2])):
    began = time.perf_counter()
    names["work"]()
    seconds.append(time.perf_counter() - began)
print(json.dumps([seconds, imported, peak()]))
"""


class Run(NamedTuple):
    seconds: list
    imported: float  # MB
    peak: float


def _once(function):
    began = time.perf_counter()
    function()
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - began


def race(functions, rounds):
    """The best seconds of each. They take turns, and the quick ones repeat for 0.5 s a turn."""
    best = dict.fromkeys(functions, float("inf"))
    for _ in range(rounds):
        for name, function in functions.items():
            until = time.perf_counter() + 0.5
            while time.perf_counter() < until:
                best[name] = min(best[name], _once(function))
    return best


def in_new_process(code, repeats, checkout=None, **environment):
    """Run `code`, then its `work()` several times. Needs Linux, for the peak resident memory."""
    command = [sys.executable, "-c", _PROBE, code, str(repeats)]
    output = subprocess.check_output(command, cwd=checkout, env=os.environ | environment)
    return Run(*json.loads(output.splitlines()[-1]))
