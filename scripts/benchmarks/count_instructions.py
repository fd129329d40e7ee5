"""Builds the Triton kernels for a GPU that need not be there, and reads their machine code.

python -m scripts.benchmarks.count_instructions [--architecture 80]
"""

import argparse
import contextlib
import re
import subprocess
import tempfile
import types
from functools import partial
from typing import NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from scripts.benchmarks.common import table
from torch_agtv import ConeBeam, FanBeam, ParallelBeam
from torch_agtv.kernels import selftest
from torch_agtv.kernels import triton as backend
from torch_agtv.kernels.triton import launch, projection


class Build(NamedTuple):
    kernel: object
    constants: dict


class Counts(NamedTuple):
    loop: int  # instructions of the longest loop that holds no other
    registers: int
    spilled: int  # bytes of the stack


@contextlib.contextmanager
def building(architecture):
    """Within it, a launch compiles its kernel as it would on that GPU, and runs nothing."""
    target, run, builds = GPUTarget("cuda", architecture, 32), triton.JITFunction.run, []
    driver = types.SimpleNamespace(
        get_current_target=lambda: target,
        get_current_device=lambda: 0,
        get_current_stream=lambda device: 0,
    )

    def build_only(*arguments, **named):
        builds.append(Build(run(*arguments, **named | {"warmup": True}), named))

    triton.runtime.driver.set_active(driver)
    takes_cpu = types.SimpleNamespace(environ={"TRITON_INTERPRET": "1"})
    with (
        mock.patch.object(triton.JITFunction, "run", build_only),
        mock.patch.object(launch, "os", takes_cpu),
    ):
        yield builds


def every_build(architecture, dtype):
    with building(architecture) as builds:
        for name in backend.__all__:
            for given in selftest.arguments(name, torch.device("cpu"), dtype, 12):
                getattr(backend, name)(*given)
    return list({each.kernel.hash: each.kernel for each in builds}.values())


def disassembled(kernel, *flags):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        return subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, *flags, file.name],
            text=True,
            stderr=subprocess.DEVNULL,
        )


def counts(kernel):
    text = disassembled(kernel, "-sass", "-res-usage")
    code = {int(at, 16): line for at, line in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", text)}
    jumps = ((re.search(r"BRA.* 0x(\w+)", line), at) for at, line in code.items())
    loops = [(int(jump[1], 16), at) for jump, at in jumps if jump and int(jump[1], 16) < at]
    inner = [a for a in loops if not any(a != b and a[0] <= b[0] <= b[1] <= a[1] for b in loops)]
    longest = max((sum(first <= at <= last for at in code) for first, last in inner), default=0)
    return Counts(
        longest, *(int(re.search(rf"{name}:(\d+)", text)[1]) for name in ("REG", "STACK"))
    )


def per_sample(architecture, call):
    """The counts of a projector's last kernel, and its loop's instructions for each sample.

    A sample is one ray in one line of one image, or one voxel in one view, with all of its taps.
    """
    with building(architecture) as builds:
        call()
    kernel, named = builds[-1]
    samples = named["BLOCK"] / (32 * kernel.metadata.num_warps) * named["SHARED"]
    samples *= projection.UNROLL.value if kernel.name == "project_kernel" else 1
    return (found := counts(kernel)), found.loop / samples


def scans(side):
    """A call of each projector, by its name."""
    distances = {"source_distance": 2 * side, "det_distance": side}
    kinds = {
        "parallel": (ParallelBeam(side, 8), 1, ""),
        "fan": (FanBeam(side, 8, **distances), 1, ""),
        "cone": (ConeBeam(side, 8, **distances), 1, "cone_"),
        "parallel, in a batch of eight": (ParallelBeam(side, 8), 8, ""),
        "fan, in a batch of eight": (FanBeam(side, 8, **distances), 8, ""),
    }
    found = {}
    for name, (scan, batch, kind) in kinds.items():
        for way, size in (("project", scan.image_size), ("backproject", scan.sinogram_size)):
            call = partial(getattr(backend, kind + way), scan, torch.zeros(batch, *size))
            found[f"{way}, {name}"] = call
    return found


def projectors(architecture):
    return {name: per_sample(architecture, call) for name, call in scans(32).items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("--architecture", type=int, default=80)
    architecture = parser.parse_args().architecture
    rows = [[name, f"{each:.1f}", *c[1:]] for name, (c, each) in projectors(architecture).items()]
    header = ["Registers", "Spilled bytes"]
    table(
        f"Triton {triton.__version__}, sm_{architecture}",
        ["Kernel", "Instructions a sample", *header],
        rows,
    )
    most = {}
    for kernel in every_build(architecture, torch.float32):
        found = counts(kernel)
        most[kernel.name] = list(map(max, found, most.get(kernel.name, found)))
    rows = [[name, *found] for name, found in most.items()]
    table(
        "The most among each kernel's builds", ["Kernel", "Instructions in its loop", *header], rows
    )


if __name__ == "__main__":
    main()
