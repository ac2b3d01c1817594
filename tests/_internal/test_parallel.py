"""Threads and quotas."""

import os
import signal
import sys
import threading
import time
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxpmr._internal import machine, parallel
from jaxpmr._internal.parallel import in_threads, stop_if_interrupted


def test_every_job_has_all_of_the_callers_settings():
    def settings(_):
        return jax.config.values, np.geterr(), jax.sharding.get_abstract_mesh()

    with (
        jax.default_matmul_precision("bfloat16"),
        jax.debug_nans(True),
        jax.numpy_rank_promotion("raise"),
        jax.default_device(jax.devices()[0]),
        jax.set_mesh(jax.make_mesh((1,), ("x",))),
        np.errstate(divide="raise"),
    ):
        assert list(in_threads(settings, range(6), 3)) == [settings(0)] * 6


def test_a_nested_call_stays_in_its_thread():
    def threads(_):
        return {threading.get_ident(), *in_threads(lambda _: threading.get_ident(), range(4), 4)}

    assert [len(found) for found in in_threads(threads, range(4), 2)] == [1] * 4


def test_the_first_job_need_not_run_alone():
    both = threading.Barrier(2, timeout=60)
    assert sorted(in_threads(lambda _: both.wait(), range(2), 2, first_alone=False)) == [0, 1]


def test_ctrl_c_returns_without_waiting_and_ends_the_jobs():
    begun, returned, ended = [], threading.Event(), threading.Event()

    def job(number):
        begun.append(number)
        if number == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert returned.wait(60)
        try:
            stop_if_interrupted()
        except KeyboardInterrupt:
            ended.set()

    with pytest.raises(KeyboardInterrupt):
        list(in_threads(job, range(100), 2, first_alone=False))
    returned.set()
    assert ended.wait(60)
    assert sorted(begun) == [0, 1]


def test_each_accelerator_has_one_job_at_a_time(monkeypatch):
    gpus = [SimpleNamespace(platform="gpu", lock=threading.Lock()) for _ in range(2)]
    monkeypatch.setattr(parallel, "_default_devices", lambda: gpus)

    def claim(device):
        assert not device.lock.locked()
        return device.lock

    monkeypatch.setattr(jax, "default_device", claim)
    assert len(list(in_threads(time.sleep, [0.001, 0.01, 0, 0] * 5, 8))) == 20
    assert parallel.worker_count(8) == 2
    on_cpu = jax.device_put(np.zeros(1), jax.devices("cpu")[0])
    assert parallel.worker_count(8, data={"X": on_cpu}) == 8


V1 = {"cpu.cfs_quota_us": "250000", "cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("membership", "files", "cores", "memory"),
    [
        ("0::/", {"cpu.max": "150000 100000", "memory.max": "4096"}, 2, 4096),
        ("0::/", {"cpu.max": "max 100000", "memory.max": "max"}, 64, None),
        (
            "0::/slurm/job/step",
            {
                "slurm/job/cpu.max": "400000 100000",
                "slurm/job/memory.max": "8192",
                "slurm/job/step/cpu.max": "max 100000",
                "slurm/other/memory.max": "1",
            },
            4,
            8192,
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {f"cpu,cpuacct/job/{name}": text for name, text in V1.items()}
            | {"memory/job/memory.limit_in_bytes": "2048"},
            3,
            2048,
        ),
        ("3:cpu:/docker/unseen", {f"cpu/{name}": text for name, text in V1.items()}, 3, None),
        (
            "3:cpu:/\n4:memory:/",
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": str(2**63 - 4096),
            },
            64,
            None,
        ),
        ("nonsense", {"cpu.max": "", "memory.max": "much"}, 64, None),
    ],
)
@pytest.mark.parametrize("joblib", [None, SimpleNamespace(cpu_count=lambda: 64)])
def test_counts_keep_within_quotas(tmp_path, monkeypatch, joblib, membership, files, cores, memory):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setitem(sys.modules, "joblib", joblib)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    assert (machine.core_count(), machine.host_memory()) == (cores, memory or physical)


def test_free_memory_is_what_the_quota_leaves(monkeypatch):
    import psutil

    assert machine.free_memory() <= 1.1 * psutil.virtual_memory().available
    monkeypatch.setattr(machine, "host_memory", lambda: psutil.Process().memory_info().rss + 2**28)
    assert machine.free_memory() == pytest.approx(2**28, rel=0.05)
