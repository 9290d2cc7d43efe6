import collections
import os
import signal
import threading
import time
from pathlib import Path

import dask
import dask.array
import numpy as np
import psutil
import pytest
import wavepackets as wp
import wavepackets.dask
from data import events, noise, write_segy
from distributed import Client, LocalCluster, get_task_stream

SHAPE = (76, 80, 72)
# It cuts the survey into several segments for every job.
MEMORY = 44 << 20
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}

pytestmark = pytest.mark.filterwarnings("ignore::wavepackets.WavepacketsWarning")


@pytest.fixture(scope="module")
def client():
    # Fifteen seconds after each death, a local cluster gives up the worker of that name for good if it is absent then,
    # as it is when a later test has just killed it again.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, Client(n_workers=2, threads_per_worker=1, **LOOPBACK) as client:
        yield client


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """With a mute, nulls, a ragged outline, and dead and absent traces, as SEG-Y and compressed."""
    cube = events(SHAPE) + 0.1 * noise(SHAPE) + 0.3
    cube[:20, :, :9] = 0
    cube[40:, 50:, 60:] = -999.25
    kinds = noise(SHAPE[:2], 2)
    folder = tmp_path_factory.mktemp("survey")
    write_segy(
        folder / "a.sgy", cube, lambda x, y: None if x + y < 9 or kinds[x, y] > 1.2 else {29: 1 + int(kinds[x, y] < -2)}
    )
    with pytest.warns(wp.WavepacketsWarning, match="nulls"):
        wp.compress(folder / "a.sgy", folder / "a.wpk", snr=30, segment=(26, 40, 36))
    return folder


JOBS = [
    ("compress", "a.sgy", "wpk", {"snr": 25, "segment": (26, 40, 36)}),
    ("decompress", "a.wpk", "sgy", {}),
    ("denoise", "a.sgy", "sgy", {}),
    ("interpolate", "a.sgy", "sgy", {"rounds": 2}),
]
VARIANTS = [
    ("compress", "a.sgy", "wpk", {"bits": 2, "balance": True, "segment": (26, 80, 72)}),
    ("compress", "a.sgy", "wpk", {"max_error": 0, "segment": (26, 80, 72)}),
    ("denoise", "a.wpk", "npy", {"gathers": True, "mutes": [wp.Mute(dip=(60, 90))]}),
    ("fk", "a.sgy", "sgy", {"gathers": True, "max_dip": 1}),
    ("fk", "a.wpk", "su", {"max_dip": 1}),
    ("compress", "a.wpk", "wpk", {"snr": 20, "segment": (20, 80, 72)}),
    ("interpolate", "a.sgy", "su", {"rounds": 2, "factor": (1, 2), "missing": noise(SHAPE[:2], 3) > 2}),
]


def assert_as_on_one_machine(client, job, source, suffix, options, progress=None):
    options = {"memory": MEMORY, "backend": "cpu"} | options
    alone = getattr(wp, job)(source, f"alone.{suffix}", **options)
    shared = getattr(wavepackets.dask, job)(source, f"shared.{suffix}", client=client, progress=progress, **options)
    assert shared == alone
    assert Path(f"shared.{suffix}").read_bytes() == Path(f"alone.{suffix}").read_bytes()
    assert not [name for name in os.listdir() if name.startswith(".")]


@pytest.mark.parametrize(("job", "name", "suffix", "options"), JOBS + VARIANTS)
def test_a_cluster_writes_the_file_of_one_machine(client, survey, job, name, suffix, options):
    shares = []
    assert_as_on_one_machine(client, job, survey / name, suffix, options, shares.append)
    assert len(shares) > 3 and shares == sorted(shares) and shares[-1] == 1


@pytest.mark.parametrize(("job", "name", "suffix", "options"), JOBS)
def test_a_worker_may_be_killed(client, survey, job, name, suffix, options):
    client.wait_for_workers(2, timeout=120)
    # Dask does not restart a worker that dies as it starts, so the older one is taken.
    victims = [min(client.run(lambda: (psutil.Process().create_time(), os.getpid())).values())[1]]

    def kill(done):
        while victims and done > 0.2:
            os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

    assert_as_on_one_machine(client, job, survey / name, suffix, options, kill)
    assert not victims


def test_components_and_delays_are_shared_too(client):
    shape = (30, 80, 72)
    write_segy("a.sgy", events(shape) + 0.1 * noise(shape), lambda x, y: {29: 12 + y % 2, 109: 200 + 3 * (x % 3)})
    assert_as_on_one_machine(client, "denoise", "a.sgy", "sgy", {"memory": 24 << 20})


def test_doubles_come_back_and_the_removed_part_is_written(client):
    cube = noise((20, 20, 30)).astype("f8") / 3
    wp.compress(cube, "a.wpk", max_error=0, segment=(10, 10, 30))
    wavepackets.dask.decompress("a.wpk", "a.npy", client=client)
    np.testing.assert_array_equal(np.load("a.npy"), cube, strict=True)
    wavepackets.dask.denoise("a.npy", "b.npy", removed="c.npy", client=client)
    np.testing.assert_allclose(np.load("b.npy") + np.load("c.npy"), cube, atol=1e-6)


def test_a_failed_job_leaves_nothing(client, survey):
    cube = noise(SHAPE)
    cube[-1, -1, -1] = np.nan
    np.save("a.npy", cube)
    Path("old.wpk").write_bytes(b"old")
    with pytest.raises(ValueError, match="NaN"):
        wavepackets.dask.compress("a.npy", "old.wpk", client=client, snr=9, segment=(9, 80, 72), overwrite=True)
    with pytest.raises(FileExistsError):
        wavepackets.dask.compress(survey / "a.sgy", "old.wpk", client=client, snr=9)
    with pytest.raises(ZeroDivisionError):
        wavepackets.dask.denoise(survey / "a.sgy", "b.sgy", client=client, memory=MEMORY, progress=lambda _: 1 / 0)
    assert sorted(os.listdir()) == ["a.npy", "old.wpk"] and Path("old.wpk").read_bytes() == b"old"


def test_warnings_reach_the_client_and_each_worker_gets_its_adapter(client, survey):
    client.wait_for_workers(2, timeout=120)
    names = client.run(lambda dask_worker: dask_worker.name).values()
    with pytest.warns(wp.WavepacketsWarning, match="pass null=None"):
        adapters = dict.fromkeys(names, len(wp.adapters()) - 1)
        wavepackets.dask.denoise(survey / "a.sgy", "a.sgy", client=client, adapters=adapters)
    with pytest.raises((ValueError, wp.DeviceError), match="no such card"):
        wavepackets.dask.denoise(
            survey / "a.sgy", "b.sgy", client=client, adapters=dict.fromkeys(names, "no such card")
        )


@pytest.mark.parametrize(("job", "name", "suffix", "options"), JOBS)
def test_a_worker_may_die_while_it_writes(client, survey, job, name, suffix, options):
    client.wait_for_workers(2, timeout=120)
    folder = Path.cwd()

    def die_at_the_first_bytes():
        def watch():
            while not (folder / "died").exists():
                if any(folder.glob(".wavepackets-*/draft-*")):
                    (folder / "died").touch(exist_ok=False)
                    os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
                time.sleep(0.001)

        threading.Thread(target=watch, daemon=True).start()

    client.run(die_at_the_first_bytes)
    assert_as_on_one_machine(client, job, survey / name, suffix, options)
    assert Path("died").exists()


def bytes_moved():
    counters = psutil.Process().io_counters()
    return np.array([counters.read_chars, counters.write_chars])


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux counts the bytes that pass through its cache")
def test_four_workers_share_the_reading_and_the_writing():
    cube = events((64, 64, 500)) + 0.1 * noise((64, 64, 500))
    cube[noise(cube.shape[:2], 2) > 1] = 0
    wp.convert(cube, "a.sgy", sample_interval=4000)
    jobs = [
        ("compress", "a.sgy", "a.wpk", {"snr": 12, "segment": (8, 32, 500)}),
        ("decompress", "a.wpk", "b.sgy", {}),
        ("denoise", "a.sgy", "c.sgy", {}),
        ("interpolate", "a.sgy", "d.sgy", {"rounds": 2}),
        ("fk", "a.sgy", "e.sgy", {"gathers": True, "max_dip": 1}),
    ]
    with Client(n_workers=4, threads_per_worker=1, **LOOPBACK) as client:
        client.run(lambda: wavepackets.dask.__name__ and bytes_moved())
        for job, source, target, options in jobs:
            before = client.run(bytes_moved)
            getattr(wavepackets.dask, job)(source, target, client=client, memory=MEMORY, backend="cpu", **options)
            moved = np.array([after - before[name] for name, after in client.run(bytes_moved).items()])
            assert moved.sum(axis=1).max() <= 0.4 * moved.sum(), (job, moved)
            assert job != "compress" or moved[:, 0].sum() <= 3 * os.path.getsize("a.sgy")


def test_an_adaptive_cluster_starts_from_no_workers():
    np.save("a.npy", noise((16, 16, 32)))
    with LocalCluster(n_workers=0, processes=False, **LOOPBACK) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1)
        assert wavepackets.dask.compress("a.npy", "a.wpk", client=client, snr=20)["snr_db"] >= 20


def test_a_worker_with_many_threads_does_not_hoard_segments():
    np.save("a.npy", noise((128, 96, 96)))
    with Client(n_workers=2, threads_per_worker=16, **LOOPBACK) as client, get_task_stream(client) as stream:
        wavepackets.dask.compress("a.npy", "a.wpk", client=client, snr=20, segment=(16, 96, 96), backend="cpu")
    encodings = [task for task in stream.data if "segment" in task["key"][0] and task["key"][1] == 1]
    assert list(collections.Counter(task["worker"] for task in encodings).values()) == [4, 4]


def test_an_unknown_name_of_a_worker_is_pointed_out(client):
    np.save("a.npy", noise((16, 16, 32)))
    with pytest.warns(wp.WavepacketsWarning, match="'lfet', which took no part"):
        wavepackets.dask.compress("a.npy", "a.wpk", client=client, snr=20, adapters={"lfet": "no such card"})


def test_a_file_that_was_written_again_is_another_array(client):
    cube = noise((16, 16, 32))
    wp.compress(cube, "a.wpk", max_error=0)
    old = dask.array.from_array(wp.open("a.wpk")).persist()
    np.testing.assert_array_equal(old.compute(), cube)
    assert dask.array.from_array(wp.open("a.wpk")).name == old.name
    wp.compress(2 * cube, "a.wpk", max_error=0, overwrite=True)
    np.testing.assert_array_equal((dask.array.from_array(wp.open("a.wpk")) - old).compute(), cube)
