"""Builds every Triton kernel for a GPU that is not there, as its own calls would build it.

python -m tests.kernels.compile_triton ARCHITECTURE DTYPE
"""

import json
import re
import sys
import types

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_agtv.kernels import selftest
from torch_agtv.kernels import triton as backend
from torch_agtv.kernels.triton import launch


def facts(built):
    """`lanes` says, for each layout of a load, along which axis adjacent threads lie."""
    graph, loads = built.asm["ttgir"], re.findall(r"tt\.load .*", built.asm["ttgir"])
    layouts = dict(re.findall(r"^(#blocked\d*) = .*order = \[(\d)", graph, re.M))
    tiles = [each for each in loads if re.search(r"tensor<\d+x\d+x!tt", each)]
    return {
        "name": built.name,
        "cubin": built.asm["cubin"][:4] == b"\x7fELF",
        "atomics": bool(re.search(r"\b(atom|red)\.", built.asm["ptx"])),
        "tensor cores": "mma" in built.asm["ptx"],
        "narrow products": len(re.findall(r"arith\.muli .*i32", built.asm["ttir"])),
        "lanes": sorted({layouts[re.search(r"#blocked\d*", each)[0]] for each in tiles}),
    }


def main(architecture, dtype):
    target, run, seen = GPUTarget("cuda", int(architecture), 32), triton.JITFunction.run, {}
    triton.runtime.driver.set_active(
        types.SimpleNamespace(
            get_current_target=lambda: target,
            get_current_device=lambda: 0,
            get_current_stream=lambda device: 0,
        )
    )

    def build_only(*arguments, **named):
        built = run(*arguments, **named | {"warmup": True})
        seen[built.hash] = built

    triton.JITFunction.run = build_only
    launch.os = types.SimpleNamespace(environ={"TRITON_INTERPRET": "1"})
    for name in backend.__all__:
        for given in selftest.arguments(name, torch.device("cpu"), getattr(torch, dtype), 12):
            getattr(backend, name)(*given)
    print(json.dumps([facts(each) for each in seen.values()]))


if __name__ == "__main__":
    main(*sys.argv[1:])
