import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_agtv.scans.reading.angle_files import load_angles

DEGREES = [-60.5, 0, 3.25, 58]
PLAIN = "-60.5\n0\n3.25\n58\n"
MDOC = "PixelSpacing = 5\n[T = a title]\n" + "".join(
    f"\n[ZValue = {z}]\nTiltAngle = {DEGREES[z]}\nRotationAngle = 9\n" for z in (1, 0, 3, 2)
)


def read(folder, content, name="a.tlt"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_angles(folder / name).degrees.tolist()


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(
            PLAIN.replace("\n", s)
            for s in ("\r\n", "\r", " ", ",", ", ", ";", "\t", "\n\n", "  \n ", ",\n", "°\n")
        ),
        *(PLAIN.replace(".", ",").replace("\n", s) for s in ("\n", " ", ";", "\t")),
        ("Tilt series 3, 12 May\n" + PLAIN.replace("\n", "°\n")).encode("cp1252"),
        "Angles, in degrees\n" + PLAIN.replace(".", ","),
        "# made by hand\n" + PLAIN + "# end\n",
        PLAIN.replace("-", "\u2212"),
        '"-60,5"\n"0"\n"3,25"\n"58"\n',
        "[-6.05e1, 0, +3.25,\n 58.]",
        "index,angle,dose\n0,-60.5,3\n1,0,3\n2,3.25,3\n3,58,3\n",
        "Datei;Winkel (°)\na.tif;-60,5\nb.tif;0\nc.tif;3,25\nd.tif;58\n;\n",
        ",angle\n0,-60.5\n1,0\n2,3.25\n3,58\n",
        "1 -60.5\n2 0\n3 3.25\n4 58\n",
        "# degrees, converted from radians\n" + PLAIN,
        "rad to deg\n" + PLAIN,
        "# radians, not degrees\n" + "\n".join(map(str, np.radians(DEGREES))),
        "Start angle: 7\nFlat: 1 angle: 0\n"
        + "".join(f"View: {i} angle: {a} I0: 9{i}\n" for i, a in enumerate(DEGREES)),
        "".join(f"10:0{i} img{i}.tif, theta = {a} deg, dose=3\n" for i, a in enumerate(DEGREES)),
        "".join(f"n={i};Tilt angle [rad]={np.radians(a)}\n" for i, a in enumerate(DEGREES)),
        "".join(f'{{"angle": {a}, "t": 0}}\n' for a in DEGREES),
        "Angle step: 3\nTilt angles:\n" + PLAIN,
        "angle (rad)\n" + "\n".join(map(str, np.radians(DEGREES))),
    ],
)
def test_every_way_of_saving_gives_the_same_angles(content, tmp_path):
    assert read(tmp_path, content) == pytest.approx(DEGREES)


def test_an_mdoc_is_read_in_the_order_of_the_stack(tmp_path):
    assert read(tmp_path, MDOC.encode("utf-16"), "a.MRC.MDOC") == pytest.approx(DEGREES)


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.tlt", "no angles"),
        ("1\n2\nthree\n4\n", "a.tlt", "line 3.*three"),
        ("1\nnan\n3\n", "a.tlt", "line 2"),
        ("n,angle\n0,x\n1,2.5\n2,5.0\n", "a.csv", "line 2.*x"),
        ("n,angle\n0,1.5\n1,2.5\nTotal,4.0\n", "a.csv", "summary"),
        ("5 7 1\n6 7 1\n", "a.txt", "3 columns"),
        ("1,0\n2,3\n3,6\n", "a.csv", "index and an angle"),
        (MDOC.replace("TiltAngle = 58\n", ""), "a.mdoc", "ZValue 3 has no TiltAngle"),
        ("index,angle\n0,\n1,\n2,\n", "a.csv", "fill in the angles"),
        ("index;dose;angle\n0;3;\n1;4;\n2;5;\n", "a.csv", "fill in the angles"),
        ("index\tangle\n0\n1\n2\n3\n", "a.txt", "fill in the angles"),
        ("# degrees or radians\n1\n2\n", "a.txt", "two units"),
        ("angle: 1\nangle: 2\nangle: n/a\n", "a.log", "line 3"),
        ("tilt: 1 theta: 4\ntilt: 2 theta: 5\n", "a.log", "both"),
        (MDOC + MDOC, "a.mdoc", "repeats"),
    ],
)
def test_what_is_unclear_is_named(content, name, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, name)


@given(
    st.lists(st.integers(-36000, 36000), min_size=4, max_size=30, unique=True),
    st.sampled_from(["\n", "\r\n", " ", ";", "\t", "\n\n"]),
    st.sampled_from(".,"),
    st.sampled_from(["", "tilt angles\n", "# 2 comments, 1 line\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_list_survives_any_spelling(tmp_path, hundredths, separator, point, title, encoding):
    text = title + separator.join(f"{n / 100:.2f}".replace(".", point) for n in hundredths)
    assert read(tmp_path, text.encode(encoding)) == pytest.approx([n / 100 for n in hundredths])


@given(
    st.one_of(st.binary(max_size=60), st.text('0123456789-.,; \t\n"e[]=#x', max_size=40)),
    st.sampled_from(["a.csv", "a.mdoc"]),
)
def test_any_bytes_give_finite_angles_or_a_value_error(tmp_path, content, name):
    with contextlib.suppress(ValueError):
        angles = read(tmp_path, content, name)
        assert angles and np.isfinite(angles).all()


@given(
    st.lists(st.integers(-36000, 36000), min_size=3, max_size=20, unique=True),
    st.sampled_from(
        [
            ("a.log", "Image {0} angle: {1} time: 0.{0}\n"),
            ("a.mdoc", "[ZValue = {0}]\nTiltAngle = {1}\n"),
        ]
    ),
    st.randoms(),
)
def test_any_log_or_mdoc_round_trips_and_a_damaged_one_is_read_or_named(
    tmp_path, hundredths, kind, random
):
    (name, form), degrees = kind, [n / 100 for n in hundredths]
    text = "".join(form.format(*each) for each in enumerate(degrees))
    assert read(tmp_path, text, name) == pytest.approx(degrees)
    cut = random.randrange(len(text))
    for damaged in (text[:cut], text[:cut] + "".join(random.sample(text[cut:], len(text) - cut))):
        try:
            assert np.isfinite(read(tmp_path, damaged, name)).all()
        except ValueError as error:
            assert name in str(error)
