"""The `agtv` command."""

import argparse
import inspect
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_agtv import scans
from torch_agtv.scans.scan import ANGSTROMS, SIGNALS, Scan
from torch_agtv.version import __version__

_USER_ERRORS = (
    ValueError,
    TypeError,
    OSError,
    ImportError,
    MemoryError,
    ArithmeticError,
    RuntimeError,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"agtv: error: {message}; see {self.prog} --help\n")


def _rows(text: str) -> tuple[int | None, int | None]:
    parts = text.split(":")
    if len(parts) != 2 or not all(part.isdecimal() or not part for part in parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not START:STOP, such as 100:120")
    start, stop = (int(part) if part else None for part in parts)
    return start, stop


def _number_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number, nor 'auto'") from None


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="INPUT", help="MRC, TIFF, a TIFF folder, HDF5 or .npy")
    add = parser.add_argument_group("reading").add_argument
    add("--angles", metavar="FILE", help=".tlt, .rawtlt, .mdoc, text, CSV, or 'header'")
    add("--angle-range", nargs=2, type=float, metavar=("FIRST", "LAST"), help="both included")
    add("--radians", action="store_true", help="the angles are not degrees")
    add("--signal", choices=SIGNALS, help="default: counts if there are flats, else integrals")
    add("--dataset", metavar="NAME", help="the projections in an HDF5 file")
    add("--axes", metavar="ORDER", help="as stored; default: views,rows,bins or views,bins")
    add("--tilt-axis", choices=("vertical", "horizontal"), help="default: vertical")
    add("--flats", metavar="FILE[:DATASET]", help="open-beam images, or a scan that has some")
    add("--darks", metavar="FILE[:DATASET]", help="images without beam")
    add("--mirror", action=argparse.BooleanOptionalAction, help="reverse the rows: the other hand")


def _add_reconstruction(parser: argparse.ArgumentParser, writes: bool) -> None:
    switch = argparse.BooleanOptionalAction
    add = parser.add_argument_group("preparing").add_argument
    add("--center", type=float, metavar="BIN", help="the axis, from 0; default: found")
    add("--lean", type=float, metavar="DEGREES", help="the axis's; default: found")
    add("--half-acquisition", action=switch, help="the axis is near one end; default: found")
    add("--check-frames", action=switch, help="leave out bad frames; default: on")
    add("--rows", type=_rows, metavar="A:B", help="only rows A to B - 1")
    add("--every", type=int, metavar="N", help="use every Nth view")
    add("--bin", dest="binning", type=int, metavar="N", help="average N x N pixels")
    add("--background", type=_number_or_auto, metavar="LEVEL", help="subtract a number, or 'auto'")
    add("--stripes", type=int, nargs="?", const=5, metavar="BINS", help="remove rings (5 bins)")
    add("--despike", action="store_true", help="also repair outlying pixels")
    add("--truncated", action=switch, help="the sample is wider than the detector; default: found")
    add = parser.add_argument_group("geometry").add_argument
    add("--thickness", type=int, metavar="BINS", help="the slab's height; default: the width")
    add("--pixel-size", type=float, metavar="LENGTH", help="a bin's width; the unit of distances")
    add("--unit", choices=list(ANGSTROMS), help="of --pixel-size")
    add("--source-distance", type=float, metavar="LENGTH", help="fan beam: source to axis")
    add("--det-distance", type=float, metavar="LENGTH", help="fan beam: axis to detector")
    add = parser.add_argument_group("solving").add_argument
    add("--model", help="default, paper, pretrained, or a saved state dict")
    add("--strength", type=_number_or_auto, help="above 1 is smoother; 'auto' tunes on a few rows")
    add("--lam", type=float, help="the wavelet weight; default: automatic")
    add("--gamma", type=float, help="the graph weight; default: automatic")
    add("--nonnegative", action=switch, help="default: on, except for bright-field")
    add("--dims", type=int, choices=(2, 3), help="2 solves each slice alone; default: 3")
    add("--memory", type=float, metavar="GB", help="for each slab; default: 24 rows, within 7 GB")
    add("--device", help="cpu (default), cuda, cuda:1, mps")
    add("--workers", type=int, metavar="N", help="run on N local dask workers")
    add("--scheduler", metavar="ADDRESS", help="run on this dask scheduler's workers")
    add = parser.add_argument_group("writing").add_argument
    add("-o", "--output", required=writes, help=".mrc, .tif, .h5 or .npy")
    add("--preview", nargs="?", const="", metavar="PNG", help="a picture (default: OUTPUT as .png)")
    add("--force", action="store_true", help="replace an output, or an unfinished different run")
    add("--quiet", action="store_true", help="no progress bar")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="agtv", description="Tomography by Adaptive Graph Total Variation.")
    parser.add_argument("--version", action="version", version=f"torch-agtv {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, run: Any, summary: str) -> argparse.ArgumentParser:
        # Without abbreviations, a later flag cannot break a script.
        made = commands.add_parser(
            name,
            help=summary,
            description=summary,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        made.set_defaults(run=run)
        return made

    demo = command("demo", _demo, "Simulate the paper's case, and save a picture.")
    demo.add_argument("-o", "--output", type=Path, default=Path("agtv-demo.png"))
    for name, run, summary in (
        ("info", _info, "A dry run: what a reconstruction would find, and its warnings."),
        ("reconstruct", _reconstruct, "Reconstruct a scan. A tilt series must be aligned already."),
    ):
        made = command(name, run, summary)
        _add_input(made)
        _add_reconstruction(made, writes=run is _reconstruct)
    return parser


def _among(options: dict[str, Any], function: Any) -> dict[str, Any]:
    return {k: v for k, v in options.items() if k in inspect.signature(function).parameters}


def _open(options: dict[str, Any]) -> Scan:
    return scans.open_scan(**_among(options, scans.open_scan))


def _demo(options: dict[str, Any]) -> None:
    from torch_agtv.demo import demo

    demo(options["output"])


def _info(options: dict[str, Any]) -> None:
    settings = scans.Settings(**_among(options, scans.Settings))
    print(scans.dry_run(_open(options), options.get("output"), settings))


def _reconstruct(options: dict[str, Any]) -> None:
    if options.get("preview") == "":
        options["preview"] = Path(options["output"]).with_suffix(".png")
    settings = scans.Settings(**_among(options, scans.Settings))
    options["progress"] = not options.get("quiet")
    volume = scans.reconstruct(
        _open(options), settings=settings, **_among(options, scans.reconstruct)
    )
    shape = " x ".join(map(str, volume.record["shape"]))
    found = f"centre {volume.record['center']:.2f}"
    if volume.record["lean"]:
        found += f", the axis's lean {volume.record['lean']:.3f} degrees"
    if volume.record["tuning"]:
        found += f", strength {volume.record['strength']:g}"
    print(f"wrote {options['output']}: {shape} voxels, {found}")
    if volume.record["rows"] != "as stored":
        print(f"rows: {volume.record['rows']}")


def _say(kind: str, message: object) -> None:
    print(f"agtv: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(arguments))
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            options["run"](options)
        except _USER_ERRORS as error:
            _say("error", error)
            return 1
        except KeyboardInterrupt:
            _say("interrupted", "run the same command to resume")
            return 130
    return 0
