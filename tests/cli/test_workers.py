"""Every command that takes workers gives the bytes that it gives without them."""

from pathlib import Path

import pytest

from lumigrad.cli.main import run

distributed = pytest.importorskip("distributed")

RUNS = 'detector = "tank.toml"\ncounts = "counts.csv"\nfit.fixed = ["rayleigh_m", "wall_specular", "sensor_specular"]\n'
FLASH = '[[run]]\nname = "z{0}"\nsource = "isotropic"\nposition_m = [0, 1, {0}]\nwavelength_nm = 405\nphotons = 2e5\n'
SIMULATE = "simulate -d tank.toml --particle mu --energy 400 -n 4 --generator emitter"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tank.toml").write_text("[geometry]\nradius_m = 5\nheight_m = 10\nsensors = 900\n")
    Path("runs.toml").write_text(RUNS + FLASH.format(-3) + FLASH.format(3))
    Path("scan.toml").write_text('detector = "tank.toml"\nenergy_mev = 400\nevents = 3\ngenerator = "emitter"\n')


@pytest.fixture(scope="module")
def scheduler():
    """Its worker is a thread of this process, and so needs no time to start. Work still reaches it pickled."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **local) as cluster:
        yield f"--scheduler {cluster.scheduler_address}"


def made(command, output, inside=""):
    assert run([*command.split(), "-o", output]) == 0
    return Path(output, inside).read_bytes()


@pytest.mark.slow
def test_two_worker_processes_fit_as_this_one_does_after_it_has_run_jax():
    made(SIMULATE, "events.h5")
    fit = "reconstruct events.h5 --particle mu"
    assert made(fit, "here.csv") == made(f"{fit} --workers 2", "there.csv")


@pytest.mark.parametrize("command", [SIMULATE, "predict runs.toml --sample", "predict runs.toml --rays 20000"])
def test_a_cluster_simulates_and_predicts_the_same(scheduler, command):
    assert made(command, "here.csv") == made(f"{command} {scheduler}", "there.csv")


@pytest.mark.parametrize(
    ("command", "table"), [("calibrate runs.toml", "parameters.csv"), ("design scan.toml", "resolutions.csv")]
)
@pytest.mark.slow
def test_a_cluster_calibrates_and_designs_the_same(scheduler, command, table):
    made("predict runs.toml --sample", "counts.csv")
    assert made(command, "here", table) == made(f"{command} {scheduler}", "there", table)
