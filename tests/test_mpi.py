"""Real processes under mpiexec. With DUALDECOMP_REQUIRE_MPI=1, a missing MPI is a failure."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import distributed_models as models
from threaded_ranks import on_ranks

TESTS = Path(__file__).parent
OPEN_MPI = {  # it would refuse more ranks than cores, and a container's root user
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}
TCP_ON_LOOPBACK = {
    "MPIR_CVAR_NOLOCAL": "1",  # MPICH, over either libfabric or UCX
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
    "UCX_TLS": "tcp,self",
    "UCX_NET_DEVICES": "lo",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "tcp,self",
    "OMPI_MCA_btl_tcp_if_include": "lo",
}


@pytest.fixture(scope="module")
def mpiexec():
    probe = [sys.executable, "-c", "import mpi4py; mpi4py.rc(initialize=False); import mpi4py.MPI"]
    if not shutil.which("mpiexec") or subprocess.run(probe, capture_output=True).returncode:
        give_up = pytest.fail if os.environ.get("DUALDECOMP_REQUIRE_MPI") else pytest.skip
        give_up("the MPI tests need mpi4py, an MPI library and mpiexec; see docs/mpi.md")
    on_ranks(2, models.solve_fleet)  # compile once, rather than on every rank
    on_ranks(2, models.solve_dispatch)
    on_ranks(2, models.solve_orders)
    on_ranks(2, models.drive_ring)

    def run(ranks, *arguments, **settings):
        command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "mpi4py", *arguments]
        path = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
        env = os.environ | OPEN_MPI | {"PYTHONPATH": path} | settings
        with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as job:
            try:
                printed = job.communicate(timeout=600)[0]
            finally:
                job.terminate()  # unlike a kill, this lets mpiexec take its ranks along
        assert job.returncode == 0
        return printed

    return run


def scenarios(name, ranks, **settings):
    @pytest.fixture(scope="module", name=name)
    def outcomes(mpiexec, tmp_path_factory):
        folder = tmp_path_factory.mktemp(name)
        mpiexec(ranks, TESTS / "mpi_scenarios.py", name, folder, **settings)
        by_rank = [json.loads((folder / f"{rank}.json").read_text()) for rank in range(ranks)]
        return {key: [own[key] for own in by_rank if key in own] for key in by_rank[0]}

    return outcomes


_agreement, _failures = scenarios("agreement", 8), scenarios("failures", 3)
_network = scenarios("network", 2, **TCP_ON_LOOPBACK)


@pytest.mark.parametrize("size", [1, 2, 3, 8])
@pytest.mark.parametrize("model", ["fleet", "dispatch", "orders", "stocks", "ring"])
def test_ranks_agree_with_the_whole(agreement, model, size):
    outcomes = agreement[f"{model} {size}"]
    assert len(outcomes) == size
    getattr(models, f"check_{model}")(outcomes)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's count of bytes")
def test_ranks_agree_over_tcp(network):
    assert min(network["bytes on loopback"]) >= 8 * 10**6
    models.check_stocks(network["stocks"])


@pytest.mark.parametrize(
    ("case", "kind", "text"),
    [
        ("exception", "RuntimeError", "ZeroDivisionError"),
        ("exception amid long messages", "RuntimeError", "ZeroDivisionError"),
        ("bad data", "ModelError", "convex"),
        ("ctrl-c", "KeyboardInterrupt", "interrupted"),
        ("ctrl-c while waiting", "KeyboardInterrupt", "interrupted"),
        ("ctrl-c before all have come", "KeyboardInterrupt", "interrupted"),
        ("shapes", "ModelError", "5 row.* 4 row"),
        ("limits", "ModelError", "2.0.* 1.0"),
        ("options", "OptionError", "max_iters is 7"),
    ],
)
def test_a_failure_on_one_rank_ends_all_and_names_it(failures, case, kind, text):
    assert failures[case] == [[kind, failures[case][0][1]]] * 3
    assert re.match(f"On rank 1: .*{text}", failures[case][0][1])


@pytest.mark.parametrize(
    ("case", "status"),
    [
        ("max_iters", "iteration_limit"),
        ("time_limit", "time_limit"),
        ("infeasible", "infeasible"),
        ("afterwards", "optimal"),
    ],
)
def test_all_ranks_stop_at_the_same_step(failures, case, status):
    assert failures[case] == [[status, *failures[case][0][1:]]] * 3


def test_the_users_messages_and_signal_handler_are_left_alone(failures):
    assert failures["own message"] == ["the user's own"] * 3
    assert all(failures["handler"])


@pytest.mark.parametrize(
    ("name", "example"),
    [("mpi.md", 0), ("mpi-scenarios.md", 0), ("mpi-scenarios.md", 1), ("mpc-distributed.md", 0)],
)
def test_the_manuals_examples_run(mpiexec, tmp_path, name, example):
    page = (TESTS.parent / "docs" / name).read_text(encoding="utf-8")
    code = re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)[example]
    (script := tmp_path / "example.py").write_text(code, encoding="utf-8")
    assert mpiexec(2, script).startswith("optimal")
