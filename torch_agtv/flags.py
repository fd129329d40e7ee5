"""The commands of `agtv` and their flags. The manual's page on them is made from this parser.

It imports the standard library only, so that `agtv_launcher` can answer `--help` at once. It must
therefore spell out the package's choices and defaults; a test holds the two together.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

TERMS = (
    "angles, orbit_row, detector_pose, axis_tilt, center, shifts, rings, flicker, background, "
    "response, outliers"
)
FIT_STEPS = 500
_COMMON = (
    "--output",
    "--preview",
    "--angles",
    "--center",
    "--rows",
    "--bin",
    "--calibrate",
    "--strength",
    "--model",
    "--device",
)
_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
_TRUE: dict[str, Any] = {"action": "store_true"}


class Flag(NamedTuple):
    names: list[str]
    options: dict[str, Any]  # for `add_argument`


def _flag(names: str, metavar: Any, help: str, **options: Any) -> Flag:
    return Flag(names.split(), options | {"help": help} | ({"metavar": metavar} if metavar else {}))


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


# fmt: off
_READING = [
    _flag("--angles", "FILE", "a .tlt, .rawtlt, .mdoc, text or CSV file, or 'header'; default: "
          "the scan's own"),
    _flag("--angle-range", ("FIRST", "LAST"), "evenly spaced angles; both ends are included",
          nargs=2, type=float),
    _flag("--radians", None, "the angles are in radians, not degrees", **_TRUE),
    _flag("--signal", None, "what the values are; default: counts if there are flats, else line "
          "integrals", choices=("counts", "transmission", "integrals", "bright-field")),
    _flag("--dataset", "NAME", "the projections' name in an HDF5 or .npz file"),
    _flag("--axes", "ORDER", "the stored order; default: views,rows,bins or views,bins"),
    _flag("--tilt-axis", "DEGREES", "its angle, with IMOD's sign; or vertical (default), "
          "horizontal or header", type=_number_or("vertical", "horizontal", "header")),
    _flag("--flats", "FILE[:DATASET]", "flat-field images, or a scan that has some"),
    _flag("--darks", "FILE[:DATASET]", "dark-field images, taken without the beam"),
    _flag("--mirror", None, "reverse the rows, which gives the other handedness", **_SWITCH),
]
_VIEWS = [
    _flag("--exclude-views", "LIST", "counted from 1, such as 1-3,41", action="append"),
    _flag("--check-frames", None, "leave out bad frames; default: on", **_SWITCH),
    _flag("--background", "LEVEL", "subtract this level; 'auto' takes it from the detector's ends",
          type=_number_or("auto")),
    _flag("--despike", None, "also repair single outlying pixels", **_TRUE),
]
_PREPARING = [
    _flag("--center", "BIN", "the centre of rotation, counted from 0; default: estimated",
          type=float),
    _flag("--axis-tilt --lean", "DEGREES", "the rotation axis's tilt on the detector; default: "
          "estimated", type=float),
    _flag("--half-acquisition", None, "a full turn about an axis near the detector's end; default: "
          "detected", **_SWITCH),
    _flag("--rows", "A:B", "reconstruct only rows A to B - 1", type=_span),
    _flag("--columns", "A:B", "use only bins A to B - 1", type=_span),
    _flag("--every", "N", "use every Nth view", type=int),
    _flag("--bin", "N", "average N x N pixels, for a quicker and coarser volume", dest="binning",
          type=int),
    _flag("--stripes", "BINS", "remove stripes up to this width (5), which would draw rings",
          type=int, nargs="?", const=5),
    _flag("--truncated", None, "the sample is wider than the detector; default: detected",
          **_SWITCH),
    _flag("--calibrate", "TERMS", "fit drift, rings, beam hardening and other flaws; default: all "
          f"of {TERMS}", nargs="?", const=True),
]
_PHASE = [
    _flag("--paganin", "RATIO", "Paganin's method, for a material of this delta/beta", type=float),
    _flag("--energy", "KEV", "the beam's energy", type=float),
    _flag("--propagation", "MM", "from the sample to the detector; default: --det-distance",
          type=float),
]
_TILT_SERIES = [
    _flag("--align", None, "align the views first, without fiducials", **_TRUE),
    _flag("--alignment", "FILE", "apply IMOD's .xf or AreTomo's .aln"),
    _flag("--alignment-scale", "X", "multiply that file's shifts; default: estimated", type=float),
    _flag("--pretilt", "DEGREES", "a lamella's, added to the tilts; default: measured", type=float),
    _flag("--dose", None, "for dose weighting: each tilt's in e/A^2, a file, or 'mdoc'",
          type=_number_or()),
    _flag("--dose-kind", None, "that file holds each view's own dose, or the accumulated one "
          "before or after it", choices=("own", "before", "after")),
    _flag("--voltage", "KV", "for --dose; default: the .mdoc's, or 300", type=float),
    _flag("--low-dose", None, "the views are nearly all noise; default: detected", **_SWITCH),
    _flag("--halves", "STACK", "also write two half volumes, from alternate tilts or two stacks",
          nargs="*"),
]
_CHANNELS = [
    _flag("--channels", "STACK", "solve a 4-D input or several stacks together; a number cuts one "
          "stack into so many frames", nargs="*"),
    _flag("--guide", "FILE[:DATASET]", "a clean series of the same views, such as HAADF"),
]
_GEOMETRY = [
    _flag("--thickness", "BINS", "the image's height; default: its width", type=int),
    _flag("--pixel-size", "LENGTH", "a bin's width; it sets the unit of distances and values",
          type=float),
    _flag("--unit", None, "the unit of --pixel-size", choices=("A", "nm", "um", "mm", "cm", "m")),
    _flag("--beam", None, "default: the scanner's, or a fan if there are distances",
          choices=("parallel", "fan", "cone")),
    _flag("--source-distance", "LENGTH", "fan or cone: from the source to the axis", type=float),
    _flag("--det-distance", "LENGTH", "fan or cone: from the axis to the detector", type=float),
    _flag("--center-row", "ROW", "cone: the row that the orbit meets; default: estimated",
          type=float),
    _flag("--reverse", None, "cone: the sample turns against its angles; default: detected",
          **_SWITCH),
    _flag("--pitch", "LENGTH", "helical scan: the source's rise in a turn, toward later rows",
          type=float),
    _flag("--lamino-angle", "DEGREES", "laminography: the beam's angle out of the plate's plane",
          type=float),
    _flag("--vectors", "FILE", "any trajectory: 12 numbers for each view, as text or .npy"),
    _flag("--volume-shape", ("D", "H", "W"), "in voxels, with --pitch, --lamino-angle or --vectors",
          nargs=3, type=int),
]
_SOLVING = [
    _flag("--strength", None, "the regularisation strength: above 1 is smoother; 'auto' "
          "cross-validates", type=_number_or("auto")),
    _flag("--model", None, "default; pretrained, mostly better but slower; fbp, for a quick look; "
          "paper; or a file from agtv fit"),
    _flag("--lam", None, "the wavelet weight; default: automatic", type=float),
    _flag("--gamma", None, "the graph weight; default: automatic", type=float),
    _flag("--nonnegative", None, "keep voxels at or above zero; default: on, except for "
          "bright-field", **_SWITCH),
    _flag("--data-term", None, "huber forgives outlying rays; poisson is for counts, as in EDX; "
          "default: l2", choices=("l2", "huber", "poisson")),
    _flag("--upper", None, "the largest value of a voxel, such as the one material's", type=float),
    _flag("--dims", None, "2 solves each slice alone; default: 3", type=int, choices=(2, 3)),
    _flag("--memory", "GB", "what a slab of rows may take; default: up to 7", type=float),
    _flag("--device", None, "cpu (default), cuda, cuda:1 or mps"),
]
_QUIET = _flag("--quiet", None, "show no progress", **_TRUE)
_RUNNING = [
    _flag("--workers", "N", "run on N local Dask workers", type=int),
    _flag("--scheduler", "ADDRESS", "run on this Dask scheduler's workers"),
]
_VOLUME = "the volume: .tif, .mrc, .h5, .zarr or .npy"
_WRITING = [
    _flag("--preview", "PNG", "also save a picture; default: OUTPUT as .png", nargs="?", const=""),
    _flag("--dtype", None, "uint16 has one recorded scale; default: float32",
          choices=("float32", "uint16")),
    _flag("--layout", None, "xy gives sections as IMOD shows them; default: xz",
          choices=("xz", "xy")),
    _flag("--force", None, "replace an output, or an unfinished run with other settings", **_TRUE),
    _QUIET,
]
_FITTING = [
    _flag("-o --output", None, "a .pt file, for reconstruct's --model", required=True),
    _flag("--steps", "N", f"of training; default: {FIT_STEPS}", type=int),
    _flag("--seed", "N", "of the crops that it learns from; default: 0", type=int),
    _flag("--force", None, "replace the output", **_TRUE),
    _QUIET,
]
_ALIGNED = [
    _flag("-o --output", None, "an .xf file; a .tlt and a .png are written beside it",
          required=True),
    _flag("--force", None, "replace those files", **_TRUE),
    _flag("--quiet", None, "print nothing", **_TRUE),
]
_DEMO = [
    _flag("-o --output", None, "the picture; the scan goes beside it, as .h5; default: "
          "agtv-demo.png", type=Path, default=Path("agtv-demo.png")),
]
_DOCTOR = [
    _flag("--device", None, "such as cpu, cuda:1 or mps; default: all that are found",
          action="append"),
    _flag("--size", "N", "time the kernels on N x N pixels; default: 256", type=int),
]
# fmt: on
_SCAN = {
    "reading": _READING,
    "preparing": _VIEWS + _PREPARING,
    "solving": _SOLVING,
    "geometry": _GEOMETRY,
    "tilt series": _TILT_SERIES,
    "phase retrieval": _PHASE,
    "energies, elements and frames": _CHANNELS,
}
INPUT = (
    "an MRC, TIFF, HDF5, .npy, .npz or .mdoc file, or a folder of views, also Nikon's or "
    "SkyScan's; several are channels"
)


class Command(NamedTuple):
    summary: str
    usage: str
    examples: Sequence[str]
    groups: dict[str, list[Flag]]

    @property
    def flags(self) -> list[Flag]:
        return [flag for group in self.groups.values() for flag in group]

    def arranged(self) -> dict[str, list[Flag]]:
        """The groups of flags, with the common ones taken out and put first."""
        if len(self.groups) == 1:
            return self.groups
        common = [flag for name in _COMMON for flag in self.flags if name in flag.names]
        rest = {title: [f for f in own if f not in common] for title, own in self.groups.items()}
        return {"common flags": common} | rest


def _reconstructing(writes: bool) -> dict[str, list[Flag]]:
    output = _flag("-o --output", None, _VOLUME, required=writes)
    return _SCAN | {"writing": [output, *_WRITING], "running": _RUNNING}


COMMANDS = {
    "demo": Command(
        "Simulate the paper's case, and write a small scan to try the other commands on.",
        "[-o PICTURE]",
        ["agtv demo"],
        {"flags": _DEMO},
    ),
    "info": Command(
        "Show what a reconstruction would find, and its warnings, without running it.",
        "INPUT [flags]",
        ["agtv info agtv-demo.h5", "agtv info agtv-demo.h5 --bin 2 --center 66.5"],
        _reconstructing(writes=False),
    ),
    "reconstruct": Command(
        "Reconstruct a scan. If it is stopped, the same command resumes.",
        "INPUT -o OUTPUT [flags]",
        [
            "agtv reconstruct agtv-demo.h5 -o volume.tif --preview",
            "agtv reconstruct agtv-demo.h5 -o smooth.tif --rows 4:8 --strength 2",
            "agtv reconstruct agtv-demo.h5 -o clean.tif --calibrate",
        ],
        _reconstructing(writes=True),
    ),
    "align": Command(
        "Align a tilt series without fiducials.",
        "INPUT -o OUTPUT.xf [flags]",
        ["agtv align tilts.mrc -o tilts.xf --signal bright-field"],
        {"reading": _READING, "preparing": _VIEWS, "writing": _ALIGNED},
    ),
    "fit": Command(
        "Tune the pretrained model to a scan, by its own held-out views.",
        "INPUT -o OUTPUT.pt [flags]",
        ["agtv fit agtv-demo.h5 -o tuned.pt"],
        {"fitting": _FITTING} | _SCAN,
    ),
    "doctor": Command(
        "Check and time this machine's kernels.",
        "[flags]",
        ["agtv doctor --device cpu"],
        {"flags": _DOCTOR},
    ),
}
_FIRST_STEPS = [*COMMANDS["demo"].examples, COMMANDS["reconstruct"].examples[0]]


class _Parser(argparse.ArgumentParser):
    def __init__(self, summary: str, examples: Sequence[str], **options: Any) -> None:
        lines = "".join(f"\n  {each}" for each in examples)
        super().__init__(
            description=f"{summary}\n\nexamples:{lines}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **options,
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"agtv: error: {message}; see {self.prog} --help\n")


def parser(version: str) -> argparse.ArgumentParser:
    """What it parses holds the `command`, and only those flags that were given."""
    summary = "Tomographic reconstruction by Adaptive Graph Total Variation."
    whole = _Parser(summary, _FIRST_STEPS, prog="agtv", epilog="Each command has its own --help.")
    whole.add_argument("--version", action="version", version=f"torch-agtv {version}")
    commands = whole.add_subparsers(title="commands", dest="command", required=True)
    for name, command in COMMANDS.items():
        own = commands.add_parser(
            name,
            summary=command.summary,
            examples=command.examples,
            help=command.summary,
            usage=f"%(prog)s {command.usage}",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,  # or a later flag could break a script
        )
        if command.usage.startswith("INPUT"):
            own.add_argument("source", nargs="+", metavar="INPUT", help=INPUT)
        for title, flags in command.arranged().items():
            group = own.add_argument_group(title)
            for flag in flags:
                group.add_argument(*flag.names, **flag.options)
    return whole
