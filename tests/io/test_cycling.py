import io
import struct
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skbattery.io import read_cycling

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TIME = [0, 900, 1800, 2700, 3600]
CURRENT = [0, 1.5, 1.5, 0, -0.75]
VOLTAGE = [4.18, 4.05, 3.9, 3.95, 4.1]
HEADER = "time_s,current_a,voltage_v\n"


def read(text, **options):
    return read_cycling(io.StringIO(text), **options)


def export(header, row, **extra):
    """A table with one formatted ``row`` for each sample."""
    rows = [
        row.format(
            t=t,
            i=i,
            v=v,
            h=t / 3600,
            ma=1e3 * i,
            mv=1e3 * v,
            neg=-i,
            size=abs(i),
            clock=f"{t // 3600}:{t // 60 % 60:02}:00",
            date=pd.Timestamp("2024-03-13 23:30") + pd.Timedelta(seconds=t),
            **{name: values[k] for name, values in extra.items()},
        )
        for k, (t, i, v) in enumerate(zip(TIME, CURRENT, VOLTAGE, strict=True))
    ]
    return "\n".join([header, *rows])


def assert_sample(data):
    assert_allclose(data.X, np.c_[TIME], atol=1e-4)
    assert_allclose(data.current, CURRENT, rtol=1e-6)
    assert_allclose(data.y, VOLTAGE, rtol=1e-6)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time_s,current_a,voltage_v", "{t},{i},{v}"),
        ("Time [s],Current [A],Voltage [V],Time [h],Cycle", "{t},{i},{v},{h},0"),
        ("VOLTAGE (MV),CURRENT (MA),TIME (H)", "{mv},{ma},{h}"),
        ("Test Time / s,Voltage / V,Current / A", "{t},{v},{i}"),
        ("timeSec,currentmA,voltageV", "{t},{ma},{v}"),
        ("t/s,T/°C,I/µA,U/V", "{t},25,{ma}e3,{v}"),
        ("Time,Current,Voltage\nh,mA,V", "{h},{ma},{v}"),
        ("t;I;V\n[h];[mA];[mV]", "{h};{ma};{mv}"),
        ("time,current,voltage", "{h} h,{ma} mA,{v}V"),
        ("Zeit in s;Strom in A;Spannung in V", "{t};{i};{v}"),
        ("Time, Current, Voltage\nTime (s),Current (A),Voltage (V)", "{t},{i},{v}"),
        ("Time (s),-I (A),Voltage (V),|I|/A,dV/dt(V/s)", "{t},{neg},{v},{size},0"),
        ("Time (s)   Current (A) Voltage (V)", "  {t}  {i}   {v}"),
        ("Prog Time,Step Time,Current#A,Voltage#V", "{clock}.000,0:00:01,{i},{v}"),
        ("Timestamp,I (A),U (V)", "{date:%Y-%m-%dT%H:%M:%S}+01:00,{i},{v}"),
        ("Date_Time,I (A),U (V)", "{date:%m/%d/%Y %I:%M:%S %p},{i},{v}"),
        ("Date Time,I (A),U (V)", "{date:%d.%m.%y %H:%M},{i},{v}"),
        ("Date Time,I (A),U (V)", "{date:%d-%b-%Y %H:%M:%S},{i},{v}"),
        ("Date,Time,I (A),U (V)", "{date:%Y-%m-%d,%H:%M:%S},{i},{v}"),
        ("Date,Test Time,I (A),U (V)", "{date:%Y-%m-%d},{clock},{i},{v}"),
        ("Unix Time / s,I (A),U (V)", "170000{t:04},{i},{v}"),
    ],
)
def test_names_units_and_stamps(header, row):
    assert_sample(read(export(header, row)))


CYCLERS = {
    "Arbin": export(
        "Data_Point,Date_Time,Step_Time(s),Test_Time(s),Current(A),Voltage(V),Aux_Voltage_1(V)",
        "1,{date},5,{t},{neg},{v},0.1",
    ),
    "BioLogic": export(
        "EC-Lab ASCII FILE\nNb header lines : 3\nmode\ttime/s\tcontrol/mA\tEcell/V\t<I>/mA\t",
        "1\t{t:.6E}\t7\t{v:.6E}\t{neg}E3",
    ).replace(".", ","),
    "BaSyTec": export(
        "~Resultfile from Basytec Battery Test System\n~\n~Time[h] t-Set[h] U[V] I[A] T1[°C]",
        "{h} 0 {v} {neg} 25",
    ),
    "Maccor": export(
        "Today's Date\t03/28/2022\nRec#\tStep\tTestTime\tStepTime\tAmp-hr\tAmps\tVolts\tState",
        "1\t1\t  0d {clock}.00\t  0d 00:00:01.00\t0\t{size}\t{v}\t{state}",
        state="RDDRC",
    ),
    "Neware": export(
        "DataPoint,Step Type,Time,Total Time,Current(A),Voltage(V),Date",
        "1,{state},00:00:01,{clock},{neg},{v},{date}",
        state=["Rest", "CC DChg", "CC DChg", "Rest", "CCCV Chg"],
    ),
    "Neware in layers": export(
        "Cycle Index,Chg. Cap.(Ah)\n,Step Index,Step Type\n,,Total Time,Current(A),Voltage(V)",
        "1,2,3,4,5\n,1,CC,3,4\n,,{clock},{neg},{v}",
    ),
}


@pytest.mark.parametrize("cycler", CYCLERS)
def test_cycler_layouts(cycler):
    if cycler in ("Maccor", "Neware"):  # their state column gives the sign
        assert_sample(read(CYCLERS[cycler]))
    else:
        assert_sample(read(CYCLERS[cycler], discharge="negative"))


def test_neware_binary_file_keeps_small_currents_in_amperes(tmp_path):
    pytest.importorskip("bdf")
    content = b"NEWARE".ljust(14, b"\0") + bytes([29]) + bytes(30)
    for k, (t, i, v) in enumerate(zip(TIME, CURRENT, VOLTAGE, strict=True)):
        state = {0: 4, 1: 2, -1: 1}[np.sign(i)]
        fields = (0x55, k + 1, 0, state, state, t * 1000, round(v * 1e4), round(-i * 1e3))
        content += struct.pack("<HIIHBxQii40x", *fields)
        content += struct.pack("<H5Bxi4x", 2024, 1, 1, 0, 0, k, 10)  # the 10 mA range
    (tmp_path / "cell.nda").write_bytes(content)
    data = read_cycling(tmp_path / "cell.nda")
    assert_allclose(data.time, TIME)
    assert_allclose(data.current, 1e-3 * np.array(CURRENT), rtol=1e-6)
    assert_allclose(data.voltage, VOLTAGE, rtol=1e-6)


def test_chosen_columns_and_units():
    positions = {"time": 2, "current": 0, "voltage": 1}
    units = {"time": "h", "current": 1e-3, "voltage": "V"}
    assert_sample(read(export("", "{ma},{v},{h}"), columns=positions, units=units))
    text = export("shunt [mA],probe_mV,clock (h)", "{ma},{mv},{h}")
    assert_sample(read(text, columns=positions))
    assert_sample(read(text, columns={"time": "clock", "current": "shunt", "voltage": "probe_mV"}))
    assert_sample(read(export("a,b,c\nmA,V,h", "{ma},{v},{h}"), columns=positions))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (export("time_s,current_a", "{t},{i}"), "no column for voltage"),
        (export("", "{t},{i},{v}"), "no header"),
        (export("time_s,I (mA/cm2),U (V)", "{t},{i},{v}"), "'mA/cm2'"),
        (export("time_s,I (\ufffdA),U (V)", "{t},{i},{v}"), "encoding"),
        (export("time_s,I (A),U (V)\ns,mA,V", "{t},{i},{v}"), "mA in row 2"),
        (export("time_s,I (A),voltage", "{t},{i},{mv}"), "millivolts"),
        (export("time_s,I (A),Volts", "{t},{i},{mv}"), "millivolts"),
        (export("time_s,I (A),U (V),U (V)", "{t},{i},{v},0.1"), "position 3"),
        (export("Date_Time,I (A),U (V)", "45364.{t:04},{i},{v}"), "Excel's days"),
        (export("Time,I (A),U (V)", "{t}:00,{i},{v}"), "hours or minutes"),
        (HEADER + "0,0,4.2\n1,1,4.1\ntime_s,current_ma,voltage_v\n2,1000,4", "Row 4 starts a"),
    ],
)
def test_ambiguous_files_name_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_day_or_month_first():
    text = "Date,I (A),U (V)\n01/02/2024 23:59:00,1,4\n02/02/2024 00:00:00,1,3.9"
    with pytest.raises(ValueError, match="dayfirst"):
        read(text)
    assert_allclose(read(text, dayfirst=True).time, [0, 60])


def test_assumptions_are_announced():
    with pytest.warns(UserWarning, match="no unit for time, current, voltage") as caught:
        assert_sample(read(export("time,current,voltage", "{t},{i},{v}")))
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="three electrodes"):
        read(export("time/s,I/mA,Ewe/V,Ece/V", "{t},{ma},{v},0.1"))


def test_sign_of_the_current():
    text = export(HEADER, "{t},{neg},{v}")
    with pytest.warns(UserWarning, match="sign was reversed"):
        assert_sample(read(text))
    assert_sample(read(export("time/s,I/A,Ewe/V,Ns", "{t},{neg},{v},0")))  # BioLogic's custom
    with pytest.warns(UserWarning, match="contradicts"):
        assert_allclose(read(text, discharge="positive").current, np.negative(CURRENT))
    with pytest.warns(UserWarning, match="does not show"):
        assert_allclose(read(HEADER + "0,-1,4.2\n1,-0.9,4.2").current, [-1, -0.9])


def test_unsigned_current_is_refused():
    voltage = np.r_[np.linspace(4.2, 3, 20), np.linspace(3.1, 4.1, 20)]
    frame = pd.DataFrame({"t (s)": range(40), "I (A)": 1.0, "U (V)": voltage})
    with pytest.raises(ValueError, match="magnitude only"):
        read_cycling(frame)
    frame["half"] = 20 * ["Discharge"] + 20 * ["Charge"]
    assert_allclose(read_cycling(frame, columns={"state": "half"}).current, np.repeat([1, -1], 20))


def test_repeated_stamps_keep_the_last_row_and_both_sides_of_a_switch():
    with pytest.warns(UserWarning, match="repeat in rows 4, 6"):
        data = read(HEADER + "0,1,4.1\n60,1,4.01\n60,1,4.0\n120,1,3.9\n120,0,4.05\n180,0,4.06")
    assert_allclose(data.time, [0, 60, 120, 120.001, 180])
    assert_allclose(data.voltage, [4.1, 4.0, 3.9, 4.05, 4.06])


def test_backward_stamps():
    text = HEADER + "10,1,4.1\n20,1,4.0\n5,1,3.9\n15,1,3.8"
    with pytest.raises(ValueError, match="backward in row 4"):
        read(text)
    assert_allclose(read(text, backward="restart").time, [10, 20, 25, 35])
    rows = export("", "{t},{i},{v}").split()
    assert_sample(read(HEADER + "\n".join(rows[::-1])))
    assert_sample(read(HEADER + "\n".join(rows[2:] + rows[:2]), backward="sort"))


def test_dates_stand_in_for_a_step_time():
    text = export("Time(s),I(A),U(V),Date", "{step},{i},{v},{date}", step=[0, 0, 900, 0, 0])
    with pytest.warns(UserWarning, match="'Date' was used"):
        assert_sample(read(text))


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "#DIV/0!", "about 4", "4.0.1", "4 A"])
def test_invalid_cells(cell):
    text = HEADER + f"0,1,4.1\n1,1,{cell}\n2,1,3.9"
    with pytest.raises(ValueError, match="voltage in row 3"):
        read(text)
    with pytest.warns(UserWarning, match="dropped"):
        assert_allclose(read(text, invalid="drop").time, [0, 2])


@pytest.mark.parametrize(
    "option",
    [{"discharge": -1}, {"units": {"time": "mA"}}, {"columns": {"volts": 1}}, {"decimal": ";"}],
)
def test_bad_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        read(HEADER + "0,0,4", **option)


def test_real_files(data_dir):
    for path in [*data_dir.glob("lgm50/*.csv"), *data_dir.glob("lgm50_relaxation/*.csv")]:
        data = read_cycling(path)
        expected = np.loadtxt(path, delimiter=",", skiprows=1).T
        assert_allclose([data.time, data.current, data.voltage], expected, rtol=0)
    path = data_dir / "lgm50_relaxation/lgm50_rpt0_25degc.parquet"
    with pytest.warns(UserWarning, match="sign was reversed"):
        assert_allclose(read_cycling(path).current, -pd.read_parquet(path)["Current [A]"])


def test_import_is_light():
    code = "import sys, skbattery.io; print({'torch', 'sklearn', 'pybamm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_steps_and_cycles_of_a_layered_file():
    text = CYCLERS["Neware in layers"].replace(",1,CC,3,4\n,,1:", ",2,CC,3,4\n,,1:")
    data = read(text, discharge="negative")
    assert_allclose([data.cycle, data.step], [[1, 1, 1, 1, 1], [1, 1, 1, 1, 2]])


def test_a_stated_temperature_stands_for_a_log():
    text = export(HEADER.strip(), "{t},{i},{v}")
    assert_allclose(read(text, temperature=-15).temperature, [-15] * 5)
    for wrong in (298.15, "T", np.nan):
        with pytest.raises(ValueError, match="temperature must be a number in °C"):
            read(text, temperature=wrong)


def test_a_negative_electrode_keeps_the_sign_of_its_cell():
    anode = [4.3 - volts for volts in VOLTAGE]
    text = export(HEADER.strip() + ",Anode potential [V]", "{t},{neg},{v},{a}", a=anode)
    with pytest.warns(UserWarning, match="its sign was reversed"):
        data = read(text, columns={"voltage": "Anode potential [V]"})
    assert_allclose([data.current, data.voltage], [CURRENT, anode])
