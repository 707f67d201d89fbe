"""Jobs under a real Slurm. `.ci/cluster slurm` runs this."""

import csv
import json
import time

import pytest
from conftest import ROOT

PMI = {"SLURM_MPI_TYPE": "pmi2"}  # as MPICH needs


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_a_requeued_job_finishes(launch, cli, tmp_path):
    # Without a coarse start, ten iterations of a second are still to come at the requeue.
    case = cli("example", "fran-3d").stdout
    case += "\n[solver]\ncoarse_start = false\nestimate_error = false\n"
    (tmp_path / "case.toml").write_text(case)
    log = tmp_path / "job.log"
    log.touch()
    options = ["--parsable", "-n", 2, "--requeue", "--open-mode=append", "-o", log]
    script = ROOT / "docs" / "femcache.sbatch"
    job = launch(
        "sbatch", *options, script, "case.toml", "out", cwd=tmp_path, env=PMI
    ).stdout.strip()

    def state():
        return launch("squeue", "-h", "-t", "all", "-j", job, "-o", "%T").stdout.strip()

    def has_ended():
        return state() not in ("PENDING", "RUNNING", "COMPLETING")

    wait_until(lambda: "iteration   2" in log.read_text() or has_ended())
    assert state() == "RUNNING", log.read_text()
    launch("scontrol", "requeue", job)
    wait_until(lambda: state() == "PENDING")
    launch("scontrol", "update", f"job={job}", "StartTime=now")
    wait_until(has_ended)

    printed = log.read_text()
    assert state() == "COMPLETED", printed
    assert "stopped by SIGTERM" in printed and "resuming after" in printed
    resumed = json.loads((tmp_path / "out" / "summary.json").read_text())
    unbroken = json.loads(cli("solve", "case.toml", "-o", "whole", "--json", cwd=tmp_path).stdout)
    assert resumed["converged"] and resumed["ranks"] == 2
    assert resumed["cost"] == pytest.approx(unbroken["cost"], rel=1e-9)


def test_the_scaling_study_runs_as_it_is_submitted(launch, tmp_path):
    options = ["--wait", "-n", 2, "--mem-per-cpu=1G", "-o", tmp_path / "job.log"]
    study = ["benchmarks/scaling.sbatch", "--size", 0.05, "-o", tmp_path]
    launch("sbatch", *options, *study, cwd=ROOT, env=PMI, timeout=600)
    rows = list(csv.DictReader((tmp_path / "scaling.csv").read_text().splitlines()))
    assert len(rows) == 2 * 2 * 2 and rows[1]["decomposition"].startswith("1 × 2 × 1 blocks")
    assert (tmp_path / "scaling.png").stat().st_size


def test_every_task_of_a_farm_does_its_own_work(launch, tmp_path):
    solve = "femcache solve lq-1d --set states.storage.cells=$((16 + SLURM_PROCID))"
    for command in (
        f"{solve} -o r$SLURM_PROCID",
        "femcache export r$SLURM_PROCID -o e$SLURM_PROCID",
    ):
        launch("srun", "-n", 2, "sh", "-c", command, cwd=tmp_path)
    for task in (0, 1):
        summary = json.loads((tmp_path / f"r{task}" / "summary.json").read_text())
        assert (summary["nodes"], summary["ranks"]) == (17 + task, 1)
        assert any((tmp_path / f"e{task}").iterdir())
