"""Builds every Triton kernel for a GPU that is not there, as its own calls would build it.

python -m tests.kernels.compile_triton ARCHITECTURE DTYPE
"""

import json
import re
import sys

import torch

from scripts.benchmarks.count_instructions import counts, every_build


def facts(built):
    """`lanes` says, for each layout of a load, along which axis adjacent threads lie."""
    graph, loads = built.asm["ttgir"], re.findall(r"tt\.load .*", built.asm["ttgir"])
    layouts = dict(re.findall(r"^(#blocked\d*) = .*order = \[(\d)", graph, re.M))
    tiles = [each for each in loads if re.search(r"tensor<\d+x\d+x!tt", each)]
    return {
        "name": built.name,
        "cubin": built.asm["cubin"][:4] == b"\x7fELF",
        "spilled": counts(built).spilled,
        "atomics": bool(re.search(r"\b(atom|red)\.", built.asm["ptx"])),
        "tensor cores": "mma" in built.asm["ptx"],
        "narrow products": len(re.findall(r"arith\.muli .*i32", built.asm["ttir"])),
        "lanes": sorted({layouts[re.search(r"#blocked\d*", each)[0]] for each in tiles}),
    }


def main(architecture, dtype):
    print(
        json.dumps([facts(each) for each in every_build(int(architecture), getattr(torch, dtype))])
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
