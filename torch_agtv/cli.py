"""What the commands of `agtv` do. `flags` has their flags."""

import inspect
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_agtv import flags, scans
from torch_agtv.scans.scan import Scan
from torch_agtv.scans.writing.record import calibration_line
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


_COMMANDS = {
    "demo": _demo,
    "info": _info,
    "reconstruct": _reconstruct,
    "align": _align,
    "fit": _fit,
    "doctor": _doctor,
}


def _say(kind: str, message: object) -> None:
    print(f"agtv: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    options = vars(flags.parser(__version__).parse_args(arguments))
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            _COMMANDS[options["command"]](options)
        except _USER_ERRORS as error:
            _say("error", error)
            return 1
        except KeyboardInterrupt:
            _say(
                "interrupted",
                "run the same command to resume"
                if options["command"] != "fit"
                else "nothing was saved",
            )
            return 130
    return 0
