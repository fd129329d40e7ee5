"""The `agtv` command."""

import argparse
import inspect
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_agtv import scans
from torch_agtv.fitting.terms import NAMED
from torch_agtv.scans.reading.opening import TILT_AXES
from torch_agtv.scans.running.fitting import STEPS as FIT_STEPS
from torch_agtv.scans.scan import ANGSTROMS, SIGNALS, Scan
from torch_agtv.scans.settings import BEAMS, DATA_TERMS, DOSE_KINDS, DTYPES, LAYOUTS
from torch_agtv.scans.writing.record import calibration_line
from torch_agtv.version import __version__

_SWITCH = argparse.BooleanOptionalAction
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


def _span(text: str) -> tuple[int | None, int | None]:
    parts = text.split(":")
    if len(parts) != 2 or not all(part.isdecimal() or not part for part in parts):
        raise argparse.ArgumentTypeError(f"{text!r} is not START:STOP, such as 100:120")
    start, stop = (int(part) if part else None for part in parts)
    return start, stop


def _number_or(*words: str) -> Callable[[str], float | str]:
    """A number, or one of the words; without any, whatever else is given."""

    def parse(text: str) -> float | str:
        try:
            return text if text in words else float(text)
        except ValueError:
            if not words:
                return text
            choices = ", ".join(map(repr, words))
            raise argparse.ArgumentTypeError(f"{text!r} is not a number, nor {choices}") from None

    return parse


def _add_input(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="+",
        metavar="INPUT",
        help="MRC, TIFF, HDF5, .npy, .npz, .mdoc, or a folder of views, also Nikon's or SkyScan's; "
        "several are channels",
    )
    add = parser.add_argument_group("reading").add_argument
    add("--angles", metavar="FILE", help=".tlt, .rawtlt, .mdoc, text, CSV, or 'header'")
    add("--angle-range", nargs=2, type=float, metavar=("FIRST", "LAST"), help="both included")
    add("--radians", action="store_true", help="the angles are not degrees")
    add("--signal", choices=SIGNALS, help="default: counts if there are flats, else integrals")
    add("--dataset", metavar="NAME", help="the projections in an HDF5 file")
    add("--axes", metavar="ORDER", help="as stored; default: views,rows,bins or views,bins")
    add(
        "--tilt-axis",
        type=_number_or(*TILT_AXES),
        metavar="DEGREES",
        help="with IMOD's sign, or vertical (default), horizontal or header",
    )
    add("--flats", metavar="FILE[:DATASET]", help="flat-field images, or a scan that has some")
    add("--darks", metavar="FILE[:DATASET]", help="images without beam")
    add("--mirror", action=_SWITCH, help="reverse the rows: the other handedness")


def _add_views(group: Any) -> None:
    add = group.add_argument
    add("--exclude-views", action="append", metavar="LIST", help="from 1, such as 1-3,41")
    add("--check-frames", action=_SWITCH, help="leave out bad frames; default: on")
    add("--background", type=_number_or("auto"), metavar="LEVEL", help="to subtract, or 'auto'")
    add("--despike", action="store_true", help="also repair outlying pixels")


def _add_solving(parser: argparse.ArgumentParser) -> None:
    _add_views(group := parser.add_argument_group("preparing"))
    add = group.add_argument
    add("--center", type=float, metavar="BIN", help="the axis, from 0; default: estimated")
    add("--axis-tilt", "--lean", type=float, metavar="DEGREES", help="default: estimated")
    add("--half-acquisition", action=_SWITCH, help="the axis is near one end; default: detected")
    add("--rows", type=_span, metavar="A:B", help="only rows A to B - 1")
    add("--columns", type=_span, metavar="A:B", help="only bins A to B - 1")
    add("--every", type=int, metavar="N", help="use every Nth view")
    add("--bin", dest="binning", type=int, metavar="N", help="average N x N pixels")
    add("--stripes", type=int, nargs="?", const=5, metavar="BINS", help="remove rings (5 bins)")
    add(
        "--truncated",
        action=_SWITCH,
        help="the sample is wider than the detector; default: detected",
    )
    add(
        "--calibrate",
        nargs="?",
        const=True,
        metavar="TERMS",
        help=f"fit the scanner's flaws; default: all of {', '.join(NAMED)}",
    )
    add = parser.add_argument_group("phase retrieval").add_argument
    add("--paganin", type=float, metavar="RATIO", help="by Paganin's method, for this delta/beta")
    add("--energy", type=float, metavar="KEV", help="the beam's")
    add("--propagation", type=float, metavar="MM", help="sample to detector; default: a cone's own")
    add = parser.add_argument_group("tilt series").add_argument
    add("--align", action="store_true", help="align the views first, without markers")
    add("--alignment", metavar="FILE", help="apply IMOD's .xf or AreTomo's .aln")
    add("--alignment-scale", type=float, metavar="X", help="of its shifts; default: estimated")
    add("--pretilt", type=float, metavar="DEGREES", help="added to the tilts; default: measured")
    add("--dose", type=_number_or(), help="each tilt's in e/A^2, a file, or 'mdoc'")
    add("--dose-kind", choices=DOSE_KINDS, help="of a file: each view's own, or accumulated")
    add("--voltage", type=float, metavar="KV", help="for --dose; default: the .mdoc's, or 300")
    add("--low-dose", action=_SWITCH, help="the views are nearly all noise; default: detected")
    add("--halves", nargs="*", metavar="STACK", help="also from alternate tilts, or two stacks")
    add = parser.add_argument_group("energies, elements and frames").add_argument
    add(
        "--channels",
        nargs="*",
        metavar="STACK",
        help="solve a 4-D input or several stacks together; a number cuts one into so many frames",
    )
    add("--guide", metavar="FILE[:DATASET]", help="a clean series of the same views, such as HAADF")
    add = parser.add_argument_group("geometry").add_argument
    add("--thickness", type=int, metavar="BINS", help="the slab's height; default: the width")
    add("--pixel-size", type=float, metavar="LENGTH", help="a bin's width; the unit of distances")
    add("--unit", choices=list(ANGSTROMS), help="of --pixel-size")
    add("--beam", choices=BEAMS, help="default: the scanner's, or a fan if there are distances")
    add("--source-distance", type=float, metavar="LENGTH", help="fan or cone: source to axis")
    add("--det-distance", type=float, metavar="LENGTH", help="fan or cone: axis to detector")
    add("--center-row", type=float, metavar="ROW", help="cone: the orbit's; default: estimated")
    add("--reverse", action=_SWITCH, help="cone: it turns against its angles; default: detected")
    add(
        "--pitch", type=float, metavar="LENGTH", help="helix: the rise in a turn, toward later rows"
    )
    add(
        "--lamino-angle", type=float, metavar="DEGREES", help="of the beam out of the plate's plane"
    )
    add("--vectors", metavar="FILE", help="any trajectory: 12 numbers for each view; text or .npy")
    add("--volume-shape", nargs=3, type=int, metavar=("D", "H", "W"), help="with those three")
    add = parser.add_argument_group("solving").add_argument
    add(
        "--model",
        help="default; pretrained, mostly better but slower; a file from agtv fit; paper; "
        "or fbp for a quick look",
    )
    add(
        "--strength",
        type=_number_or("auto"),
        help="of the regularisation; above 1 is smoother; 'auto' cross-validates",
    )
    add("--lam", type=float, help="the wavelet weight; default: automatic")
    add("--gamma", type=float, help="the graph weight; default: automatic")
    add("--nonnegative", action=_SWITCH, help="default: on, except for bright-field")
    add(
        "--data-term",
        choices=DATA_TERMS,
        help="huber forgives outlying rays; poisson is for counts, as in EDX; default: l2",
    )
    add("--upper", type=float, help="the largest value of a voxel, such as the one material's")
    add("--dims", type=int, choices=(2, 3), help="2 solves each slice alone; default: 3")
    add("--memory", type=float, metavar="GB", help="for each slab; default: 24 rows, within 7 GB")
    add("--device", help="cpu (default), cuda, cuda:1, mps")


def _add_running(parser: argparse.ArgumentParser, writes: bool) -> None:
    add = parser.add_argument_group("running").add_argument
    add("--workers", type=int, metavar="N", help="run on N local dask workers")
    add("--scheduler", metavar="ADDRESS", help="run on this dask scheduler's workers")
    add = parser.add_argument_group("writing").add_argument
    add("-o", "--output", required=writes, help=".mrc, .tif, .h5, .zarr or .npy")
    add("--dtype", choices=DTYPES, help="uint16 has one recorded scale; default: float32")
    add("--layout", choices=LAYOUTS, help="xy: sections as IMOD shows them; default: xz")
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
        ("reconstruct", _reconstruct, "Reconstruct a scan."),
    ):
        made = command(name, run, summary)
        _add_input(made)
        _add_solving(made)
        _add_running(made, writes=run is _reconstruct)
    made = command("fit", _fit, "Tune the pretrained model to a scan, by its own held-out views.")
    _add_input(made)
    _add_solving(made)
    add = made.add_argument_group("fitting").add_argument
    add("--steps", type=int, metavar="N", help=f"default: {FIT_STEPS}")
    add("--seed", type=int, metavar="N", help="of the crops that it learns from; default: 0")
    add("-o", "--output", required=True, help=".pt, for reconstruct's --model")
    add("--force", action="store_true", help="replace it")
    add("--quiet", action="store_true", help="no progress bar")
    made = command("align", _align, "Align a tilt series without markers.")
    _add_input(made)
    _add_views(made.add_argument_group("preparing"))
    add = made.add_argument_group("writing").add_argument
    add("-o", "--output", required=True, help=".xf; a .tlt and a .png are written beside it")
    add("--force", action="store_true", help="replace them")
    add("--quiet", action="store_true", help="print nothing")
    add = command("doctor", _doctor, "Check and time this machine's kernels.").add_argument
    add("--device", action="append", help="such as cpu, cuda:1 or mps; default: all that are found")
    add("--size", type=int, metavar="N", help="time them on N x N pixels; default: 256")
    return parser


def _among(options: dict[str, Any], function: Any) -> dict[str, Any]:
    return {k: v for k, v in options.items() if k in inspect.signature(function).parameters}


def _open(options: dict[str, Any]) -> Scan:
    if options.get("align") or "alignment" in options:
        options.setdefault("tilt_axis", "header")
    further = [] if _frames(options) else options.get("channels", [])
    given = _among(options, scans.open_scan) | {"source": options["source"] + further}
    return scans.open_scan(**given)


def _frames(options: dict[str, Any]) -> str | None:
    """The number that --channels has, unless it names stacks."""
    words = options.get("channels", ())
    return (
        words[0]
        if len(words) == 1 and words[0].isdecimal() and not Path(words[0]).exists()
        else None
    )


def _settings(options: dict[str, Any]) -> scans.Settings:
    given = _among(options, scans.Settings)
    given["exclude_views"] = ",".join(given.get("exclude_views", ()))
    if "halves" in given:
        given["halves"] = given["halves"] or True
    if "channels" in given:
        given["channels"] = int(frames) if (frames := _frames(options)) else True
    return scans.Settings(**given)


def _align(options: dict[str, Any]) -> None:
    output, scan = Path(options["output"]), _open(options | {"align": True})
    picture, force = output.with_suffix(".png"), "force" in options
    found = scans.align(scan, output, _settings(options), preview=picture, force=force)
    if "quiet" not in options:
        error = f"+/- {found.axis_error:.2f}" if math.isfinite(found.axis_error) else "not fixed"
        axis = f"the tilt axis is at {found.axis:.2f} degrees ({error})"
        if found.pretilt is not None:
            axis += f"; --pretilt {found.pretilt:g} would level the specimen"
        print(f"wrote {output}, its .tlt and {picture}: {axis}")


def _fit(options: dict[str, Any]) -> None:
    settings, options["progress"] = _settings(options), not options.get("quiet")
    found = scans.fit(_open(options), settings=settings, **_among(options, scans.fit))
    outcome = "tuned" if found.changed else "unchanged, since no step predicted the views better"
    print(f"wrote {options['output']}, {outcome}; give it to reconstruct as --model")


def _demo(options: dict[str, Any]) -> None:
    from torch_agtv.demo import demo

    demo(options["output"])


def _doctor(options: dict[str, Any]) -> None:
    from torch_agtv import doctor

    if failures := doctor.report(options.get("device"), options.get("size", 256)):
        raise RuntimeError(f"{', '.join(failures)} failed; please put the above in a bug report")


def _info(options: dict[str, Any]) -> None:
    settings = _settings(options)
    print(scans.dry_run(_open(options), options.get("output"), settings))


def _doubt(origin: str) -> str:
    return f" ({origin})" if origin == "assumed" or origin.endswith("doubt") else ""


def _reconstruct(options: dict[str, Any]) -> None:
    if options.get("preview") == "":
        options["preview"] = Path(options["output"]).with_suffix(".png")
    settings = _settings(options)
    options["progress"] = not options.get("quiet")
    volume = scans.reconstruct(
        _open(options), settings=settings, **_among(options, scans.reconstruct)
    )
    shape = " x ".join(map(str, volume.record["shape"]))
    origins = volume.record["origins"]
    found = f"centre {volume.record['center']:.2f}" + _doubt(origins.get("center", ""))
    if origins.get("center_row", "").startswith("from the data"):
        found += f", the orbit at row {volume.record['center_row']:.1f}"
    if volume.record["axis_tilt"]:
        found += f", axis tilt {volume.record['axis_tilt']:.3f} degrees"
    if volume.record["tilt_axis"] is not None:
        found += f", the tilt axis at {volume.record['tilt_axis']:.2f} degrees"
    if volume.record["pretilt"]:
        found += f", levelled from a pretilt of {volume.record['pretilt']:g} degrees"
    if volume.record["reverse"]:
        found += ", turning against its angles"
    if volume.record["tuning"]:
        found += f", strength {volume.record['strength']:g}"
    print(f"wrote {options['output']}: {shape} voxels, {found}")
    if line := calibration_line(volume.record["calibration"], volume.record["advice"]):
        print(f"calibration: {line}")
    if "fsc" in volume.record:
        stem = Path(options["output"]).stem
        print(f"wrote {stem}_even, {stem}_odd and {stem}_fsc; {volume.record['fsc']['note']}")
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
            _say(
                "interrupted",
                "run the same command to resume"
                if options["run"] is not _fit
                else "nothing was saved",
            )
            return 130
    return 0
