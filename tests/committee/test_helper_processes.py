"""Training on several cores."""

import os
import threading
import time
from functools import partial

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_cas4dl._core.threads import one_blas_thread
from sklearn_cas4dl.committee._workers import run_all, run_spread
from tests.jobs import dies_away_from, where


def test_jobs_reach_a_helper_and_come_back_in_order():
    deadline, places = time.monotonic() + 120, set()
    while len(places) < 2 and time.monotonic() < deadline:
        results = run_spread([partial(where, k) for k in range(6)], 2)
        assert [k for k, _ in results] == list(range(6))
        places = {pid for _, pid in results}
    assert len(places) == 2
    assert run_spread([partial(dies_away_from, os.getpid())] * 6, 2) == [os.getpid()] * 6


def test_no_helper_starts_beyond_the_cpu_quota(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # which joblib counts as it does a cgroup's quota
    monkeypatch.setattr("subprocess.Popen", None)
    results = run_spread([partial(where, k) for k in range(4)], 8)
    assert {pid for _, pid in results} == {os.getpid()}


def test_a_job_raises_here_wherever_it_ran():
    with pytest.raises(ZeroDivisionError):
        run_spread([partial(divmod, 1, 0)] * 4, 2)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_fits_leave_the_thread_settings_alone():
    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() == {1}
        assert blas_threads() == before


def test_torch_is_limited_in_the_jobs_alone():
    before, in_new_thread = torch.get_num_threads(), []
    torch.set_num_threads(3)
    try:
        assert run_all([torch.get_num_threads], 1) == [1]
        thread = threading.Thread(target=lambda: in_new_thread.append(torch.get_num_threads()))
        thread.start()
        thread.join()
        assert [torch.get_num_threads(), *in_new_thread] == [3, 3]
    finally:
        torch.set_num_threads(before)
