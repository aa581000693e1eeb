import csv
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from support import THREE_BUS, grid, needs_posix

import ecsim

GRID = (
    THREE_BUS
    + ".bus 2 kv=110\nR1 1 vm=1.02 p=-2.0431 q=-1.2197\nRTU2 2 vm=0.9891 p=0.5 q=0.3\nRTU3 3 vm=0.9755 p=1.5 q=0.8\n"
)
SERIES = "time,RTU2.p [MW],RTU2.vm [kV],RTU3.q\n1.1.2024 00:00,50.25,108.75,0.801\n1.1.2024 00:15,49.5,,0.795\n"
ECSIM = [sys.executable, "-m", "ecsim"]


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def replay(cli):
    def run(text, encoding="utf-8", *more):
        cli.write("grid.ecn", GRID)
        done = cli("run", "grid.ecn", "--series", cli.write("in.csv", text, encoding).name, "-o", "out.csv", *more)
        return done, rows_of(cli.folder / "out.csv") if done.status < 2 else None

    return run


def test_each_row_equals_its_own_netlist(replay):
    done, rows = replay(SERIES)
    assert done.status == 0
    assert "6 readings have no column" in done.out
    assert [row["time"] for row in rows] == ["1.1.2024 00:00", "1.1.2024 00:15"]
    for row, rtu2, q in zip(rows, ("vm=108.75kV p=50.25MW", "p=49.5MW"), ("0.801", "0.795")):
        alone = ecsim.estimate(ecsim.parse(GRID.replace("vm=0.9891 p=0.5", rtu2).replace("q=0.8\n", f"q={q}\n")))
        assert [float(row[f"{bus}.{key}"]) for key in ("vm", "va") for bus in "123"] == pytest.approx(
            [*alone.vm, *alone.va], abs=1e-8
        )


def european(text):
    header, _, body = text.replace(",", ";").partition("\n")
    return header + "\n" + body.replace(".", ",").replace("1,1,2024", "1.1.2024")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (european(SERIES), "cp1252"),
        ("sep=;\n" + european(SERIES).replace("\n", "\r\n"), "utf-8-sig"),
        (SERIES.replace(",", "\t"), "utf-16"),
        ("time,RTU2.p,RTU2.vm,RTU3.q\n,MW,[kV],p.u.\n" + SERIES.partition("\n")[2], "utf-8"),
        ("\n".join(",".join(line.split(",")[::-1]) for line in SERIES.splitlines()), "utf-8"),
        ("Export für RTU2.p, Januar\n,,,\n\n" + SERIES.replace("\n", "\n,,,\n\n"), "cp1252"),
        (SERIES.replace("RTU", "rtu").replace(".vm [kV]", ".VM (KV)").replace("\n", ",\r"), "utf-8"),
        (
            "\n".join(",".join(f'"{cell}"' for cell in line.split(";")) for line in european(SERIES).splitlines()),
            "utf-8",
        ),
        (SERIES.replace(",,", ",#N/A,").replace("RTU2.p [MW]", '"RTU2.p\n[MW]"').replace(",0.8", ", 0.8"), "utf-8"),
    ],
)
def test_as_spreadsheets_save_it(replay, text, encoding):
    assert replay(text, encoding)[1] == replay(SERIES)[1]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("time,RTU3.qq\n1,2\n", "in.csv:1:6: error: no column names a reading: RTU3.qq"),
        ("time,RTU3.qq\n1,2\n", "did you mean 'RTU3.q'"),
        ("2026-03-01,RTU3.q,0.8\n2026-03-02,RTU3.q,0.7\n", "no header"),
        (SERIES.replace("RTU3.q", "rtu2.P"), "already has a column"),
        (SERIES.replace("[MW]", "[kV]"), "not a unit of active power"),
        (SERIES.replace("time,", ""), "first column must be the time"),
        ("time;RTU2.p [kW]\n1;50.250\n", "decimals or thousands"),
        ("time,RTU2.p\n", "no rows"),
        ("", "no header"),
    ],
)
def test_a_file_that_cannot_be_read(replay, cli, text, said):
    done, _ = replay(text)
    assert done.status == 2
    assert said in done.err
    assert sorted(path.name for path in cli.folder.iterdir()) == ["grid.ecn", "in.csv"]


def test_a_failed_snapshot_is_recorded_and_the_rest_go_on(replay):
    header = "t,RTU2.p,RTU2.vm,RTU3.p,RTU3.q,R1.p,R1.q,RTU2.q,RTU3.vm\n"
    good = "0.5,0.9891,1.5,0.8,-2.0431,-1.2197,0.3,0.9755\n"
    lines = [
        good,
        good.replace("0.5", "Bad", 1),
        good.replace("0.9891", "-1"),
        ",,,,,,,\n",
        good[:8] + "\n",
        good.replace("0.9891", "1.1"),
        good,
    ]
    done, rows = replay(header + "".join(f"=A{k},{line}" for k, line in enumerate(lines)))
    assert done.status == 1
    assert [row["status"] for row in rows] == ["solved", "solved", "solved", "partial", "invalid", "solved", "solved"]
    assert rows[4]["reason"] == "line 6: the row has 3 cells, not 9"
    assert "not observable: bus 2, 3" in rows[3]["reason"]
    assert "=A3: partial: not observable: bus 2, 3\n=A3: partial: the series has no value at this time" in done.out
    assert [row["suspects"] for row in rows[5:]] == ["RTU2.vm", ""]
    assert (rows[0]["t"], rows[4]["1.vm"]) == ("'=A0", "")


def test_a_small_error_after_clean_snapshots_is_still_flagged():
    circuit = ecsim.convert("case118", "scada")
    estimator, values = ecsim.Estimator(circuit), circuit.readings.values.copy()
    assert not estimator.solve(values).suspects
    values[circuit.readings.names.index("RTU50.vm")] *= 1.025
    assert estimator.solve(values).suspects == ["RTU50.vm"]


def test_parquet_in_and_out(replay, cli):
    expected = replay(SERIES)[1]
    frame = pd.read_csv(cli.folder / "in.csv", index_col=0)
    frame.index = pd.to_datetime(frame.index, dayfirst=True, utc=True)
    frame.to_parquet(cli.folder / "in.parquet")
    assert cli("run", "grid.ecn", "--series", "in.parquet", "-o", "out.parquet", "-o", "out.json").status == 0
    states = pd.read_parquet(cli.folder / "out.parquet")
    assert states["time"].tolist() == frame.index.tolist()
    assert states["3.va"].tolist() == [float(row["3.va"]) for row in expected]
    assert cli.json("out.json")["analyses"][0]["counts"] == {"solved": 2}


def test_states_go_to_standard_output_without_a_file_and_never_over_the_series(replay, cli):
    replay(SERIES)
    assert cli("run", "grid.ecn", "--series", "in.csv").out == (cli.folder / "out.csv").read_text()
    assert "overwrite an input" in cli("run", "grid.ecn", "--series", "in.csv", "-o", "in.csv").err


@pytest.fixture(scope="module")
def long_series(tmp_path_factory):
    """A command, less its output, and the bytes that an unbroken serial run writes. A line and a tap are switched."""
    folder, circuit = tmp_path_factory.mktemp("series"), ecsim.convert("case118", "paper", pf_noise="angle")
    readings = circuit.readings
    noise = np.random.default_rng(0).uniform(-1, 1, (600, len(readings)))
    frame = pd.DataFrame(readings.values + readings.deviations(readings.values) * noise, columns=readings.names)
    frame.iloc[::97, 30] = np.nan
    frame["L30.state"], frame["T8.pos"] = frame.index % 400 != 70, frame.index // 230
    frame.to_csv(folder / "in.csv", index_label="time")
    ecsim.write(circuit.set("T8", step="0.001%"), folder / "grid.ecn")
    ecsim.run_series(ecsim.load(folder / "grid.ecn"), folder / "in.csv", folder / "out.csv", "wls")
    command = ["run", str(folder / "grid.ecn"), "--method", "wls", "--series", str(folder / "in.csv")]
    return command, (folder / "out.csv").read_bytes()


def wait_for_rows(process, path):
    while not (path.exists() and path.read_bytes().count(b"\n") > 60):
        assert process.poll() is None, "the run ended before it could be disturbed"
        time.sleep(0.005)


@needs_posix
@pytest.mark.parametrize(("how", "jobs"), [("SIGKILL", 1), ("SIGINT", 2)])
def test_a_killed_run_resumes_to_the_same_bytes(long_series, cli, how, jobs):
    (command, expected), how = long_series, signal.Signals[how]
    arguments = [*ECSIM, *command, "-o", "out.csv", "--jobs", str(jobs)]

    def hear_interrupts():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    process = subprocess.Popen(
        arguments, cwd=cli.folder, stderr=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=hear_interrupts
    )
    wait_for_rows(process, partial := cli.folder / "out.csv.partial")
    os.killpg(process.pid, how)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == (130 if how == signal.SIGINT else -how)
    assert not (cli.folder / "out.csv").exists()
    with partial.open("a") as file:
        file.write("999,sol")  # a row cut short
    assert "--restart" in cli(*command, "-o", "out.csv", "--option", "alpha=0.1").err
    assert "resumed after" in cli(*command, "-o", "out.csv").err
    assert (cli.folder / "out.csv").read_bytes() == expected
    assert [path.name for path in cli.folder.iterdir()] == ["out.csv"]


def test_a_dask_cluster_that_loses_a_worker(long_series, cli):
    from distributed import Client, LocalCluster

    command, expected = long_series
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        address = cluster.scheduler_address
        worker = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--host",
            "127.0.0.1",
            "--nthreads",
            "1",
        ]
        workers = [
            subprocess.Popen([*worker, "--no-nanny", "--no-dashboard"], cwd=cli.folder, stderr=subprocess.DEVNULL)
            for _ in range(2)
        ]
        try:
            client.wait_for_workers(2, timeout=90)
            process = subprocess.Popen([*ECSIM, *command, "-o", "out.csv", "--scheduler", address], cwd=cli.folder)
            wait_for_rows(process, cli.folder / "out.csv.partial")
            workers[0].kill()
            assert process.wait(120) == 0
            assert (cli.folder / "out.csv").read_bytes() == expected
            for name in ("demo_step", "demo_mc"):
                assert ecsim.run(ecsim.load(name), scheduler=address).to_dict() == ecsim.run(ecsim.load(name)).to_dict()
        finally:
            for process in workers:
                process.kill()
                process.wait()


@pytest.mark.parametrize("name", ["demo_step", "demo_mc"])
def test_the_same_result_for_any_number_of_jobs(cli, name):
    for jobs in (1, 3):
        subprocess.run(
            [*ECSIM, "run", name, "--option", "runs=120", "--method", "wls", "--jobs", str(jobs), "-o", f"{jobs}.json"],
            cwd=cli.folder,
            check=True,
            capture_output=True,
        )
    assert cli.json("1.json") == cli.json("3.json")


def test_monte_carlo_of_one_voltmeter_has_the_moments_of_its_noise():
    circuit = ecsim.parse(
        "t\nL1 1 2 x=0.1\nR1 1 vm=5pu+-0.01\n.truth 1 vm=1 va=0\n.truth 2 vm=1 va=0\n.mc runs=400 seed=2"
    )
    for noise, variance in (("uniform", 1e-4 / 3), ("gaussian", 1e-4)):
        (study,) = ecsim.run(circuit, noise=noise)
        assert study.indices["sum_sq"] == pytest.approx(2 * variance, rel=0.2)
        assert (study.indices["xi"], study.indices_sd["xi"]) == pytest.approx((1, 0), abs=1e-4)
        assert study.vm_error == pytest.approx(variance**0.5, rel=0.1)
    assert ecsim.run(circuit, seed=3).indices != ecsim.run(circuit).indices


def test_monte_carlo_lists_every_failed_run(cli):
    solved = grid(THREE_BUS)
    cli.write("x.ecn", solved.text + solved.cards("R", solved.buses, "vm p q") + ".mc runs=7 max_iter=1")
    assert cli("run", "x.ecn", "-o", "x.json").status == 1
    (entry,) = cli.json("x.json")["analyses"]
    assert [run["run"] for run in entry["failed"]] == [1, 2, 3, 4, 5, 6, 7]
    assert entry["indices"]["sum_sq"] is None


@needs_posix
def test_a_terminal_gets_a_progress_bar(cli):
    ours, theirs = os.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    subprocess.run([*ECSIM, "run", "demo_step"], stderr=theirs, stdout=subprocess.DEVNULL, check=True, env=environment)
    assert b"100%" in os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)
