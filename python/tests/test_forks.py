"""A forked child, as PyTorch's DataLoader makes, works and never hangs."""

import gzip
import multiprocessing
import sys
import threading

import numpy as np
import pytest
import wavepackets as wp
from data import noise

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]
CUBE = noise((16, 40, 64))
inherited = {}


def call_inherited():
    return inherited["call"]()


def in_child(call):
    inherited["call"] = call
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(call_inherited).get(60)


def test_children_read_while_a_thread_of_the_parent_does():
    wp.compress(CUBE, "a.wpk", max_error=0, segment=(4, 40, 64))
    stop = threading.Event()
    with open("a.wpk", "rb") as file:
        volumes = [wp.open("a.wpk"), wp.open(file), wp.open(wp.compress(CUBE, max_error=0))]

        def read():
            while not stop.is_set():
                [volume[:, 3] for volume in volumes]

        reader = threading.Thread(target=read)
        reader.start()
        try:
            for line in range(12):
                np.testing.assert_array_equal(in_child(lambda line=line: [v[line] for v in volumes]), [CUBE[line]] * 3)
        finally:
            stop.set()
            reader.join()


def test_a_volume_is_sent_to_a_pool():
    np.save("a.npy", CUBE)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(np.asarray, (wp.open("a.npy"),)).get(60), CUBE)


def test_plans_and_jobs_run_on_the_cpu_and_a_gpu_is_refused():
    wp.adapters()
    plan = wp.Plan(CUBE.shape, sampling="grid", backend="cpu")
    np.testing.assert_array_equal(plan.forward(CUBE).values, in_child(lambda: plan.forward(CUBE).values))
    np.testing.assert_array_equal(wp.denoise(CUBE, backend="cpu"), in_child(lambda: wp.denoise(CUBE)))
    on_gpu = wp.Plan((8, 8), backend="vulkan")
    for call in (wp.adapters, lambda: on_gpu.forward(np.ones((8, 8)))):
        with pytest.raises(RuntimeError, match="spawn"):
            in_child(call)


def test_a_file_object_that_shares_its_position_is_refused():
    with gzip.open("a.npy.gz", "wb") as file:
        np.save(file, CUBE)
    with gzip.open("a.npy.gz") as file:
        volume = wp.open(file)
        with pytest.raises(OSError, match="each worker"):
            in_child(lambda: volume[0])
