import copy
import json
import os
from importlib.util import find_spec

import pytest

from benchmarks import compare, problems
from benchmarks.peers import Estimate

pytest.importorskip("resource", reason="capping CPU time needs Linux or macOS")

from benchmarks import _worker

# Stands in for dynesty, so that these tests need no peer and know what it did.
MOCK_SAMPLER = """
import types
import numpy as np

class NestedSampler:
    def __init__(self, log_likelihood, transform, n_params, rstate):
        self.simulate = lambda: log_likelihood(transform(rstate.random(n_params)))
        self.results = types.SimpleNamespace(logz=[630.0], logzerr=[0.1])

    def run_nested(self, print_progress):
        for _ in range(7):
            self.simulate()
        {then}
"""


@pytest.fixture
def mock_dynesty(tmp_path, monkeypatch):
    def install(then):
        (tmp_path / "dynesty.py").write_text(MOCK_SAMPLER.format(then=then))
        (tmp_path / "dynesty-0.dist-info").mkdir()
        (tmp_path / "dynesty-0.dist-info" / "METADATA").write_text("Name: dynesty\nVersion: 0\n")
        monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)

    return install


def test_command_appends_and_tabulates(mock_dynesty, tmp_path, capsys):
    mock_dynesty("import os; assert os.environ['OMP_NUM_THREADS'] == '1'")
    output = tmp_path / "runs.jsonl"
    output.write_text(json.dumps({"case": "rc1", "method": "nautilus"}) + "\n")
    arguments = ["--cases", "linear", "--methods", "dynesty", "--output", str(output)]
    compare.main(arguments)
    earlier, record = map(json.loads, output.read_text().splitlines())
    assert earlier["case"] == "rc1"
    assert (record["status"], record["simulations"], record["covered"]) == ("ok", 7, False)
    assert record["error"] == pytest.approx(630 - 629.771)
    printed = capsys.readouterr().out
    assert compare.hardware() in printed and "+0.229" in printed
    compare.main([*arguments, "--show"])
    assert capsys.readouterr().out == printed


def test_cap_is_reported_with_the_simulations_so_far(mock_dynesty):
    mock_dynesty("while True: pass")
    record = compare.run("linear", "dynesty", seed=0, cap=0.3)
    assert (record["status"], record["simulations"]) == ("capped", 7)
    assert "error" not in record
    row = compare.table([record]).splitlines()[2]
    assert ">7" in row and "capped at 0.3 s" in row


@pytest.mark.parametrize(
    ("fault", "detail"),
    [
        ("raise RuntimeError('singular')", "singular"),
        ("self.results.logz = [np.nan]", "nan"),
        ("import os; os._exit(3)", "code 3"),
    ],
)
def test_a_failing_method_is_reported(mock_dynesty, fault, detail):
    mock_dynesty(fault)
    record = compare.run("linear", "dynesty", seed=0, cap=60)
    assert record["status"] == "failed" and detail in record["detail"]


def test_a_missing_peer_is_reported():
    if find_spec("nautilus"):
        pytest.skip("nautilus is installed")
    record = compare.run("linear", "nautilus", seed=0, cap=60)
    assert record["status"] == "not installed"
    assert "not installed" in compare.table([record])


def test_meter_splits_time_and_survives_cloning(monkeypatch):
    problem = problems.load("linear")
    ticks = iter([100.0, 101.0, 104.0, 110.0])  # start, simulator in and out, reading
    with monkeypatch.context() as patch:
        patch.setattr(_worker.time, "process_time", lambda: next(ticks))
        meter = _worker.Meter(problem)
        copy.deepcopy(meter.problem.simulator)(problem.X, dict.fromkeys(problem.prior, 0.0))
        reading = meter.read()
    assert [reading[key] for key in ("simulations", "simulator_seconds", "own_seconds")] == [
        1,
        3,
        7,
    ]


@pytest.mark.parametrize(
    ("value", "std", "covered"), [(0.99, 0.3, True), (-1.01, 0.3, False), (0.0, None, None)]
)
def test_coverage_allows_for_the_truths_own_error(value, std, covered):
    truth = problems.Truth(log_evidence=0.0, log_evidence_std=0.4)
    assert _worker.judge(Estimate(value, std), truth)["covered"] is covered


def test_table_summarises_finished_runs_and_names_the_rest():
    truth = problems.Truth(log_evidence=0.0, log_evidence_std=0.0)
    common = {"case": "c", "method": "m", "hardware": "h", "cap": 5, "own_seconds": 2.0}
    common["wall_seconds"] = 3.0
    records = [
        {**common, "seed": seed, "simulations": 100, **_worker.judge(Estimate(error, 0.1), truth)}
        for seed, error in [(0, 9.0), (0, 0.1), (1, -0.7), (2, 0.15)]
    ]
    records.append({**common, "seed": 3, "status": "capped", "simulations": 9999})
    row = " ".join(compare.table(records).splitlines()[2].split())
    assert row == "c m 3/4 +0.100 -0.700 0.100 2/3 - 100 2.0 3.0 1 capped at 5 s"


@pytest.mark.parametrize("bad", [["--cap", "0"], ["--cap", "nan"], ["--seeds", "0"]])
def test_bad_arguments_are_refused(bad, capsys):
    with pytest.raises(SystemExit):
        compare.main(bad)
    assert "positive" in capsys.readouterr().err
