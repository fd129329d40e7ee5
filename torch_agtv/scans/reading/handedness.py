"""Keeps a volume's handedness: the order of the rows, by the tilt axis that a header gives."""

import dataclasses

from torch_agtv.scans.scan import Scan, Turn
from torch_agtv.scans.stack import Stack
from torch_agtv.warnings import HandednessWarning


def oriented(scan: Scan, tilt_axis: str | float, mirror: bool | None) -> Scan:
    drawn = scan.drawn if mirror is None else None
    if tilt_axis == "header":
        turn = Turn(scan.axis_angle or 0.0, mirror=mirror)
        scan = scan.from_(axis="assumed" if scan.axis_angle is None else "the header")
    elif isinstance(tilt_axis, float):
        scan, axis = _on_the_headers_branch(scan, tilt_axis, mirror)
        turn = Turn(axis, mirror=mirror)
    else:
        horizontal, before = tilt_axis == "horizontal", scan.stack.flipped
        scan = _by_rows(_with_sides_swapped(scan) if horizontal else scan, horizontal, mirror)
        turn = Turn(None, horizontal, scan.stack.flipped != before, mirror)
    return dataclasses.replace(scan, turn=turn, drawn=drawn)


def as_stored(scan: Scan) -> Scan:
    """With the views as IMOD reads them, which alignments refer to, and the axis to turn by."""
    turn, axis = scan.turn, scan.axis_angle
    if turn.axis is not None:
        return scan
    scan = scan.with_each_stack(Stack.upside_down) if turn.reversed else scan
    if turn.transposed:
        scan = _with_sides_swapped(scan.with_each_stack(lambda stack: stack.turned((0, 2, 1))))
        axis = axis if axis is not None and 45 < axis % 180 < 135 else -90.0
    scan = scan.from_(axis="assumed") if axis is None else scan
    return dataclasses.replace(scan, turn=Turn(axis or 0.0, mirror=turn.mirror))


def opposes_the_header(scan: Scan, axis: float) -> bool:
    return scan.axis_angle is not None and 150 < (axis - scan.axis_angle) % 360 < 210


def _on_the_headers_branch(scan: Scan, axis: float, mirror: bool | None) -> tuple[Scan, float]:
    """The views cannot tell an axis from its reverse, which gives the other handedness."""
    if mirror is not None or not opposes_the_header(scan, axis):
        return scan, axis
    reverse = axis % 360 - 180
    return scan.noting(
        f"the header puts the tilt axis at {scan.axis_angle:g} degrees, and {axis:g} would mirror "
        f"the volume, so {reverse:g} is used; --no-mirror keeps yours",
        HandednessWarning,
    ), reverse


def _with_sides_swapped(scan: Scan) -> Scan:
    if not scan.pixel_size:
        return scan
    return dataclasses.replace(
        scan, pixel_size=scan.pixel_size * scan.aspect, aspect=1 / scan.aspect
    )


def _by_rows(scan: Scan, horizontal: bool, mirror: bool | None) -> Scan:
    """`scan` is already transposed if its axis is `horizontal`.

    Transposing an image does what turning an axis at -90° upright does, up to a half turn of the
    volume. For an axis at +90° it mirrors the volume, unless the rows are reversed too.
    """
    angle = None if scan.axis_angle is None else (scan.axis_angle + 180) % 360 - 180
    said = f"the header puts the tilt axis at {angle} degrees"
    if horizontal and angle is not None and 45 < abs(angle) < 135:
        scan = scan.with_each_stack(Stack.upside_down) if angle > 0 else scan
        scan = scan.from_(rows=said)
    elif horizontal and mirror is None:
        scan = scan.from_(
            rows="no header says which way the axis points; --mirror gives the mirror image"
        )
    if angle is not None and horizontal != (45 < abs(angle) < 135):
        cure = "leave out" if horizontal else "unless the stack has been aligned, pass"
        scan = scan.noting(f"{said}; {cure} --tilt-axis horizontal")
    elif angle is not None and abs(angle) >= 135 and mirror is None:
        scan = scan.noting(
            f"{said}, which mirrors the volume unless the stack has been aligned; pass --mirror "
            "or --no-mirror",
            HandednessWarning,
        )
    return scan.with_each_stack(Stack.upside_down).from_(rows="--mirror") if mirror else scan
