import os
import pickle
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from launch.clusters import REMOTE, await_slots, opened
from threadpoolctl import threadpool_info

from dacoupler.errors import InputError, RunError

pytestmark = pytest.mark.parametrize("keys", REMOTE, indirect=True)


@pytest.fixture(scope="module")
def remote_map(keys, tmp_path_factory):
    with opened(keys | {"analysis": True}, tmp_path_factory.mktemp("map")) as launcher:
        await_slots(launcher, 4)
        yield launcher.remote_map


def test_another_process_maps_a_large_closure_without_importing_dask(remote_map):
    source = (
        "import pickle, sys; table = bytes(range(250)) * 120_000\n"
        "print(*pickle.load(sys.stdin.buffer)(lambda i: table[i], [7, 3, 251]), 'distributed' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", source], input=pickle.dumps(remote_map)) == b"7 3 1 False\n"


def test_results_come_in_order_and_only_a_few_ahead(remote_map):
    folder = Path.cwd()

    def slowest_first(number):
        time.sleep(0.3 * (number == 0))
        (folder / f"item-{number}").touch()
        print("chatter")
        return bytes([number]) * 300_000

    results = remote_map(slowest_first, range(20))
    first = next(results)
    assert len([*folder.glob("item-*")]) <= 6
    assert [first, *results] == [bytes([number]) * 300_000 for number in range(20)]


def test_blas_has_one_thread(remote_map):
    def threads(_):
        np.ones((2, 2)) @ np.ones(2)
        return {pool["num_threads"] for pool in threadpool_info()}

    assert [*remote_map(threads, [0])] == [{1}]


def test_the_functions_exception_is_raised_at_its_item(remote_map):
    def picky(number):
        if number == 1:
            raise InputError("no ones")
        return number

    results = remote_map(picky, range(3))
    assert next(results) == 0
    with pytest.raises(InputError, match="no ones"):
        next(results)


def test_an_item_that_always_crashes_is_given_up(remote_map):
    with pytest.raises(RunError, match="died on the workers 3 times"):
        [*remote_map(os._exit, [1])]


def test_a_map_survives_a_dying_worker(remote_map):
    marker = Path("killed").absolute()

    def fatal_once(number):
        if number == 2 and not marker.exists():
            marker.touch()
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(600)
        return -number

    assert [*remote_map(fatal_once, range(6))] == [0, -1, -2, -3, -4, -5]
    assert marker.exists()
