"""Keeps a volume's hand: the order of the rows, by the tilt axis that a header gives."""

import dataclasses

from torch_agtv.scans.scan import Scan
from torch_agtv.scans.stack import Stack


def oriented(scan: Scan, horizontal: bool, mirror: bool | None) -> Scan:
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
            rows="no header says which way the axis points; --mirror gives the other hand"
        )
    if angle is not None and horizontal != (45 < abs(angle) < 135):
        cure = "leave out" if horizontal else "unless the stack has been aligned, pass"
        scan = scan.noting(f"{said}; {cure} --tilt-axis horizontal")
    elif angle is not None and abs(angle) >= 135 and mirror is None:
        scan = scan.noting(
            f"{said}, which mirrors the volume unless the stack has been aligned; pass --mirror "
            "or --no-mirror"
        )
    if mirror is None:
        return scan
    scan = scan.with_each_stack(Stack.upside_down).from_(rows="--mirror") if mirror else scan
    return dataclasses.replace(scan, drawn=None)
