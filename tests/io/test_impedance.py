import ast
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.io import read_impedance

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

F = np.logspace(4, -1, 11)
Z = 0.02 + 0.03 / (1 + 2j * np.pi * F * 0.01) + 2e-7j * np.pi * F
DEGREES = np.angle(Z, deg=True)


def table(header, *columns, separator=","):
    return "\n".join([header, *(separator.join(map(str, r)) for r in zip(*columns, strict=True))])


def read(text, **options):
    return read_impedance(io.StringIO(text), **options)


def assert_sample(spectrum):
    assert_allclose(spectrum.X, F[:, None])
    assert_allclose(spectrum.y, np.column_stack([Z.real, Z.imag]))


@pytest.mark.parametrize(
    "text",
    [
        table("frequency_hz,z_real_ohm,z_imag_ohm", F, Z.real, Z.imag),
        table("freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm,Re(Y)/Ohm-1", F, Z.real, -Z.imag, F),
        table("f (kHz),Z′ (mΩ),−Z″ (mΩ)", F / 1e3, Z.real * 1e3, -Z.imag * 1e3),
        table("f (MHz),Zre (kOhm),Zim (MOhm)", F / 1e6, Z.real / 1e3, Z.imag / 1e6),
        table("f (mHz),Z',-Z\"", F * 1e3, Z.real, -Z.imag),
        table("neg_z_imag,z_real,freq", -Z.imag, Z.real, F),
        table("Frequency,Real,Imaginary (-Ohm)", F, Z.real, -Z.imag),
        table("Frequency,Real,Im(-Z)", F, Z.real, -Z.imag),
        table("omega (rad/s),Re,Im", 2 * np.pi * F, Z.real, Z.imag),
        table("Frequency (Hz),Z (Ω),-Phase (°)", F, abs(Z), -DEGREES),
        table("Freq,|Z|,Phase", F, abs(Z), DEGREES),
        table("Freq,Zmod,phase_rad", F, abs(Z), np.angle(Z)),
        table("Frequency [Hz],Impedance [Ohm]", F, Z),
        table("", F, Z.real, Z.imag),
        table("Cell 3 at 25 C", F, Z.real, Z.imag, separator=" ").replace(".", ","),
        table("", F, Z.real, Z.imag, ["ok"] * 11),
        table("freq,re,im\n0,0,0", F, Z.real, Z.imag),
        table(
            "OCV\tTABLE\n\tT\tVf\n\t1\t3.7\nZCURVE\tTABLE\n\tFreq\tZreal\tZimag\n\tHz\tohm\tohm",
            [""] * 11,
            F,
            Z.real,
            Z.imag,
            separator="\t",
        )
        + "\nFRA\tTABLE\n\t1\t2\t3",
    ],
    ids=lambda text: text[:30],
)
def test_forms(text):
    assert_sample(read(text))


@pytest.mark.parametrize(
    ("text", "cause", "remedy"),
    [
        (table("", F, Z.real, -Z.imag), "inductive", {"capacitive": "positive"}),
        (
            table("", Z.real, Z.imag, F),
            "first column",
            {"columns": {"frequency": 2, "real": 0, "imaginary": 1}},
        ),
        (
            table("F,Z' (MΩ),Z'' (MΩ)", F, Z.real * 1e3, Z.imag * 1e3),
            "milli or mega",
            {"units": {"impedance": "mΩ"}},
        ),
        (table("F (MHZ),Re,Im", F * 1e3, Z.real, Z.imag), "MHZ", {"units": {"frequency": "mHz"}}),
        (
            table("f,Re (Ω cm²),Im (Ω cm²)", F, 2 * Z.real, 2 * Z.imag),
            "cm2",
            {"units": {"impedance": 0.5}},
        ),
        (table("f,|Z|,phase", F, abs(Z), np.angle(Z)), "radians", {"units": {"phase": "rad"}}),
        (table("f,|Z|,phase [rad]", F, abs(Z), DEGREES), "radians", {"units": {"phase": "deg"}}),
        (table("f,Re,B", F, Z.real, Z.imag), "for imaginary", {"columns": {"imaginary": "B"}}),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_ambiguous_files_are_refused_until_told(text, cause, remedy):
    with pytest.raises(ValueError, match=cause):
        read(text)
    assert_sample(read(text, **remedy))


def test_suspicious_sign_warns():
    with pytest.warns(UserWarning, match="inductive"):
        assert_allclose(read(table("f,Z',Z''", F, Z.real, -Z.imag)).impedance, Z.conj())
    assert_sample(read(table("f,Z',-Z''", F, Z.real, -Z.imag), capacitive="positive"))
    assert_sample(read(table("f,Z',-Z''", F, Z.real, Z.imag), capacitive="negative"))


def test_several_sweeps():
    z = np.r_[2 * Z, Z]
    repeated = table("f,re,im", np.r_[F, F], z.real, z.imag)
    numbered = table(
        "f,re,im,cycle number", np.r_[F[::-1], F], z.real, z.imag, np.repeat([1, 2], 11)
    )
    for text in (repeated, numbered):
        with pytest.raises(ValueError, match="2 sweep.*rows 2, 13"):
            read(text)
        assert_sample(read(text, sweep=1))
        assert len(read(text, sweep="all").X) == 22


def test_shuffled_rows_are_one_sweep():
    rng = np.random.default_rng(0)
    for order in [np.roll(np.arange(11), 4), *(rng.permutation(11) for _ in range(30))]:
        spectrum = read(table("f,re,im", F[order], Z.real[order], Z.imag[order]))
        assert_allclose(spectrum.impedance, Z[order])


def test_negative_frequency_is_refused():
    with pytest.raises(ValueError, match="frequency in row 3"):
        read("f,re,im\n10,1,-1\n-1,2,-1")


@pytest.mark.parametrize(
    "name",
    ["Data.csv", "DataBioLogic.mpt", "DataGamry.DTA", "DataZPlot.z", "DataAutolab.txt"],
)
def test_instrument_files_give_their_documented_values(data_dir, name):
    folder = data_dir / "eis_files"
    lines = (folder / "README.md").read_text(encoding="utf-8").splitlines()
    count, *ends = next(line for line in lines if f"`example{name}`" in line).split("|")[2:5]
    spectrum = read_impedance(folder / f"example{name}")
    assert len(spectrum.frequency) == int(count)
    for row, end in zip((0, -1), ends, strict=True):
        frequency, z = end.replace("−", "-").replace("i", "j").replace(" ", "").split(",")
        assert spectrum.frequency[row] == pytest.approx(float(frequency), rel=1e-6)
        assert spectrum.impedance[row] == pytest.approx(complex(z), abs=1e-7)


def test_three_electrodes():
    header = "freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm,Re(Zce)/Ohm,Re(Zwe-ce)/Ohm,-Im(Zwe-ce)/Ohm"
    text = table(header, F, Z.real / 2, -Z.imag / 2, Z.real / 2, Z.real, -Z.imag)
    with pytest.warns(UserWarning, match="working electrode's impedance") as caught:
        assert_allclose(read(text).impedance, Z / 2)
    own, whole = map(ast.literal_eval, re.findall(r"\{.*?\}", str(caught[0].message)))
    assert_allclose(read(text, columns=own).impedance, Z / 2)
    assert_sample(read(text, columns=whole))


@pytest.mark.parametrize("cells", [F, [""] * 11])
def test_magnitude_of_the_current_is_no_imaginary_part(cells):
    assert_sample(read(table("Freq(Hz),Z'(a),Z''(b),IMag", F, Z.real, Z.imag, cells)))


def ivium(method="Impedance", n_rows=11, n_spectra=1):
    rows = "".join(f"{z.real}  {z.imag}\t{f} \r\n" for f, z in zip(F, Z, strict=True))
    waves = "osc_data  \r\n11  \r\n3  \r\n2  \r\n" + "1.0E+00  4.1E-05  3.7E-04 \r\n" * 2
    one = f"Method={method}\r\n2  \r\nprimary_data  \r\n3  \r\n{n_rows}  \r\n{rows}7  \r\n{waves}"
    return io.BytesIO(("\0\0H\0\r\nPeaks=false\r\n" + one * n_spectra).encode())


def test_ivium_spectra_among_other_blocks():
    assert_sample(read_impedance(ivium()))
    assert_sample(read_impedance(ivium(n_spectra=2), sweep=1))
    with pytest.raises(ValueError, match="Row 7 announces 12 rows .* but row 19"):
        read_impedance(ivium(n_rows=12))
    with pytest.raises(ValueError, match="Ivium file of the method LinearSweep"):
        read_impedance(ivium("LinearSweep"))


@pytest.mark.parametrize("conditions", ["", "DC=-0.08, TM=33.7"])
def test_relaxis_notes_are_no_units(conditions):
    header = "RelaxIS 3.0 Spectrum export\nData: Frequency\tData: Z'\tData: Z''"
    notes = f"{conditions}\tModel: Unassigned Spectra\t(WE/RE Spectrum) cell.mpr_1"
    assert_sample(read(table(f"{header}\n{notes}", F, Z.real, Z.imag, separator="\t")))


@pytest.mark.parametrize("labels", [["Total"], ["Average:", "Std. Dev.", "Max"], ["Mittelwert"]])
def test_closing_totals_are_no_data(labels):
    rows = table("Sample,Frequency (Hz),Re(Z) (Ohm),Im(Z) (Ohm)", ["A1"] * 11, F, Z.real, Z.imag)
    text = "\n".join([rows, *(f"{label},5.5,0.03,-0.004" for label in labels)])
    assert_sample(read(text))
    assert_sample(read_impedance(pd.read_csv(io.StringIO(text))))
    assert_sample(read(rows.replace("A1", "Average")))
