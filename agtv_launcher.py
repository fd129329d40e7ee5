"""Starts the `agtv` command. It answers `--help` and a wrong flag before torch is imported.

Importing any part of `torch_agtv` imports torch, which takes seconds. So this module stands outside
the package, and reads two of its files by their paths.
"""

from importlib import util
from pathlib import Path
from types import ModuleType


def _alone(name: str) -> ModuleType:
    """A module of the package, without the package."""
    package = util.find_spec("torch_agtv")
    assert package is not None and package.origin is not None
    spec = util.spec_from_file_location(name, Path(package.origin).with_name(f"{name}.py"))
    assert spec is not None and spec.loader is not None
    module = util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def main() -> int:
    _alone("flags").parser(_alone("version").__version__).parse_args()
    from torch_agtv import cli

    return cli.main()
