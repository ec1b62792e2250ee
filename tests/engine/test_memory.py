"""Free memory, under control groups (written out as files here) and ``ulimit``."""

import subprocess
import sys

import pytest

import loopy_dist as ld
from loopy_dist import memory
from loopy_dist.cli.cluster import local_workers
from loopy_dist.engine.workers import ThreadWorkers

MB = 10**6
UNLIMITED = 2**63 - 4096
JOB = "slurm/uid_1/job_2"
V1, V2 = f"5:cpu:/\n4:memory:/{JOB}/step_0\n0::/other\n", f"0::/{JOB}/step_0\n"


def v1(folder, limit, usage=0, stat=""):
    files = {"limit_in_bytes": limit, "usage_in_bytes": usage, "stat": stat}
    return {f"memory/{folder}/memory.{name}": value for name, value in files.items()}


def v2(folder, limit, usage=0, stat="", high="max"):
    files = {"max": limit, "high": high, "current": usage, "stat": stat}
    return {f"./{folder}/memory.{name}": value for name, value in files.items()}


@pytest.fixture
def groups(tmp_path, monkeypatch):
    """Puts this process into made-up control groups, on a machine with 64 GB free."""
    machine = memory.psutil.virtual_memory()._replace(available=64_000 * MB)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: machine)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path / "groups")

    def write(own, files):
        (tmp_path / "cgroup").write_text(own)
        for name, value in files.items():
            path = tmp_path / "groups" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{value}\n")

    return write


STEP_1, STEP_2 = v1(f"{JOB}/step_0", UNLIMITED, MB), v2(f"{JOB}/step_0", "max", MB)
CACHE_1 = f"inactive_file 1\ntotal_active_file {100 * MB}\ntotal_inactive_file {300 * MB}"
CACHE_2 = f"file {500 * MB}\nshmem {100 * MB}\nactive_file {100 * MB}\ninactive_file {300 * MB}"
GROUPS = {
    "v1, own": (V1, v1(f"{JOB}/step_0", 700 * MB, 200 * MB)),
    "v1, ancestor": (V1, STEP_1 | v1(JOB, 700 * MB, 200 * MB)),
    "v1, page cache": (V1, STEP_1 | v1(JOB, 700 * MB, 600 * MB, CACHE_1)),
    "v1, fuller ancestor": (V1, STEP_1 | v1(JOB, 600 * MB) | v1("slurm", 900 * MB, 400 * MB)),
    "v1, container": (V1, v1("", 700 * MB, 200 * MB)),
    "v1, in a container": (V1, v1("", UNLIMITED) | v1("step_0", 700 * MB, 200 * MB)),
    "v1, hidden ancestor": (V1, v1("", UNLIMITED, 0, f"hierarchical_memory_limit {500 * MB}")),
    "v1, joint controllers": ("3:cpu,memory:/a:b\n", v1("a:b", 500 * MB)),
    "v2, own": (V2, v2(f"{JOB}/step_0", 700 * MB, 200 * MB)),
    "v2, ancestor": (V2, STEP_2 | v2(JOB, 700 * MB, 200 * MB)),
    "v2, page cache": (V2, STEP_2 | v2(JOB, 700 * MB, 600 * MB, CACHE_2)),
    "v2, throttled": (V2, STEP_2 | v2(JOB, 900 * MB, 200 * MB, high=700 * MB)),
    "v2, container": ("0::/\n", v2("", 700 * MB, 200 * MB)),
}


@pytest.mark.parametrize("case", GROUPS)
def test_a_groups_limit(case, groups):
    groups(*GROUPS[case])
    assert memory.free_memory() == 500 * MB
    assert memory.free_memory(processes=2) == 250 * MB


@pytest.mark.parametrize("case", [(V1, STEP_1), (V2, STEP_2), ("nonsense", v2("", "")), ("", {})])
def test_no_limit(case, groups):
    groups(*case)
    assert memory.free_memory() == 64_000 * MB


def test_readers_and_threads_keep_to_the_limit(groups, tmp_path):
    path = tmp_path / "large.net"
    path.write_text("*Vertices 3000000\n*Edges\n1 2\n")
    groups(*GROUPS["v1, ancestor"])
    with pytest.raises(ld.InputError, match="the limit is 500 MB"):
        ld.read_graph(path)
    assert ThreadWorkers().roster()[0].memory <= 500 * MB


@pytest.mark.parametrize(("asked", "given"), [(None, 600), ("4GB", 600), ("500MB", 500)])
def test_worker_processes_share_the_limit(asked, given, groups, monkeypatch):
    def cluster(memory_limit, **_):
        raise LookupError(memory_limit)

    monkeypatch.setattr("loopy_dist.cli.cluster.LocalCluster", cluster)
    groups(V1, STEP_1 | v1(JOB, 1200 * MB))
    with pytest.raises(LookupError, match=f"^{given * MB}$"), local_workers(2, asked):
        pass
    with pytest.raises(ld.InputError, match="use fewer --workers"), local_workers(4, asked):
        pass


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_ulimit(flag):
    code = (
        "import mmap; from loopy_dist.memory import free_memory;"
        "free = int(free_memory()); print(free, int(free_memory(processes=2)));"
        "mmap.mmap(-1, free - 10**7, mmap.MAP_PRIVATE)"
    )
    command = ["sh", "-c", f'ulimit {flag} 300000; exec "$@"', "sh", sys.executable, "-c", code]
    free, each_of_two = map(int, subprocess.check_output(command).split())
    assert 100 * MB < free < 300_000 * 1024
    assert each_of_two == pytest.approx(free, rel=0.05)
