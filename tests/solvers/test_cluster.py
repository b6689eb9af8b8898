"""A real cluster of two worker processes on loopback gives the answers of one process."""

import gc
import os
import socket
import time
import weakref

import numpy as np
import pytest
import torch

import qqgp_torch as qq
from qqgp_torch.context import Context
from qqgp_torch.parallel import cluster as spreading
from qqgp_torch.parallel.cluster import Spread, map_parts, predict_parts
from qqgp_torch.solvers.vecchia import objective
from tests.solvers.tables import encoded, frame, process_for, scored

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")

METHOD = qq.Vecchia(m_fit=4, m_predict=10)
INFERENCE = qq.MAP(steps=4, starts=1)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def small_groups(monkeypatch):
    monkeypatch.setattr(objective, "_GROUP_BLOCKS", 80)


@pytest.fixture
def sent(monkeypatch):
    """The size of everything that this process packs for the workers."""
    sizes, pack = [], spreading.Parcel.__init__

    def counting(parcel, value):
        pack(parcel, value)
        sizes.append(len(parcel.data))

    monkeypatch.setattr(spreading.Parcel, "__init__", counting)
    return sizes


def test_parts_are_mapped_in_order_in_this_process():
    assert map_parts(pow, 2, [3, 1, 2], Context()) == [8, 2, 4]
    assert map_parts(pow, 2, [], Context()) == []


def test_parts_go_to_both_workers_and_return_in_order(client):
    for cluster in (client, client.scheduler.address):
        results = map_parts(lambda shared, part: (shared + part, os.getpid()), 10, range(4), Context(cluster=cluster))
        assert [value for value, _ in results] == [10, 11, 12, 13]
        assert len({pid for _, pid in results} - {os.getpid()}) == 2
    assert client.status == "running"


def test_a_part_stays_with_its_worker_and_keeps_what_it_caches(client):
    def count(shared, part):
        part.append(os.getpid())
        return part

    with Spread(client) as spread:
        spread.place(None, [[], []])
        seen = [spread.map(count) for _ in range(20)][-1]
    assert [(len(part), len(set(part))) for part in seen] == [(20, 1), (20, 1)]


def test_an_error_on_a_worker_comes_back_as_it_is(client):
    def refuse(shared, part):
        raise OSError(f"part {part}")

    with pytest.raises(OSError, match="part 7"):
        map_parts(refuse, None, [7], Context(cluster=client))


def test_a_slice_travels_without_its_storage_and_a_context_without_its_cluster(client, sent):
    whole, context = torch.arange(1e6, dtype=torch.float64), Context(3, True, client)
    [(inside, part)] = map_parts(lambda *both: both, context, [whole[5:8]], context)
    assert inside == Context(3, False, None)
    assert part.tolist() == [5, 6, 7]
    assert sum(sent) < 3000


def test_blocks_are_sent_once_and_give_the_same_likelihood_and_gradient(client, sent):
    runs = encoded(600)
    process = process_for(runs, batch=(2,))
    spread = METHOD.objective(process, runs, Context(cluster=client))
    scored(spread, process)
    first, moved = sum(sent), process.at(process.vector + 0.1)
    torch.testing.assert_close(scored(spread, moved), scored(METHOD.objective(process, runs, Context()), moved))
    assert first > runs.x.nbytes
    assert sum(sent) - first < 2500


def test_a_fit_on_two_workers_is_that_of_one_process(client):
    X, y = frame(240)
    new = frame(1100, seed=1)[0]
    here, away = (
        qq.Emulator(kernel="sezgp", method=METHOD, inference=INFERENCE, cluster=cluster).fit(X, y)
        for cluster in (None, client)
    )
    np.testing.assert_allclose(away.predict(new, return_std=True), here.predict(new, return_std=True), rtol=1e-6)


@pytest.mark.parametrize("solver", [qq.Exact(), METHOD, qq.Lazy(backend="torch")], ids=lambda solver: solver.name)
def test_predictions_are_shared_out_and_the_posterior_is_sent_once(client, sent, solver):
    runs, x, context = encoded(100), encoded(1000, seed=1).x, Context(cluster=client)
    posterior = solver.condition(process_for(runs), runs, INFERENCE.search(context), context)
    torch.testing.assert_close(predict_parts(posterior, "moments", x, context), posterior.moments(x), rtol=1e-4, atol=0)
    assert len(sent) == 4  # the call, the posterior and two parts
    torch.testing.assert_close(predict_parts(posterior, "mean", x, context), posterior.mean(x))
    assert len(sent) == 7
    alive = weakref.ref(posterior)
    del posterior
    gc.collect()
    assert alive() is None


def test_the_fit_survives_a_killed_worker(client, monkeypatch):
    X, y = frame(240)
    expected = qq.Emulator(kernel="sezgp", method=METHOD, inference=INFERENCE).fit(X, y).predict(X[:20])
    victim = min(client.run(os.getpid).values())
    calls, each_group, mapping = [], objective._each_group, Spread.map

    def fatal(*arguments):
        if os.getpid() == victim:
            os._exit(1)
        return each_group(*arguments)

    def map_or_kill(spread, function, *arguments):
        calls.append(function)  # the fourth is a gradient, whose forward pass dies with the worker
        return mapping(spread, fatal if len(calls) == 4 else function, *arguments)

    monkeypatch.setattr(Spread, "map", map_or_kill)
    model = qq.Emulator(kernel="sezgp", method=METHOD, inference=INFERENCE, cluster=client).fit(X, y)
    assert victim not in client.run(os.getpid).values()
    np.testing.assert_allclose(model.predict(X[:20]), expected, rtol=1e-6)
    client.wait_for_workers(2, timeout=60)  # lest the cluster close while the replacement starts


def test_a_part_moves_when_its_worker_retires(client):
    with Spread(client) as spread:
        spread.place(10, [1, 2])
        assert spread.map(pow) == [10, 100]
        client.retire_workers([min(client.nthreads())], close_workers=True)
        assert spread.map(pow) == [10, 100]


@pytest.fixture
def elastic():
    """A cluster with no worker yet. Its workers are threads, which start at once, and it gives their client."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(
            n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", silence_logs=50, **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def grow(client, workers):
    client.cluster.scale(workers)
    client.wait_for_workers(workers, timeout=30)
    while len(client.cluster.scheduler.running) < workers:
        time.sleep(0.01)


def where(shared, part):
    return shared + part, distributed.get_worker().address


def test_an_adaptive_cluster_starts_a_worker_from_none(elastic, monkeypatch):
    monkeypatch.setattr(spreading, "_WAIT_SECONDS", 10)
    elastic.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=200)
    assert map_parts(pow, 2, [3, 4], Context(cluster=elastic)) == [8, 16]


def test_a_worker_may_leave_while_it_fetches_what_is_shared(elastic):
    grow(elastic, 3)
    scheduler, left = elastic.cluster.scheduler, []

    def leaving(worker, fetch):
        async def fetch_or_leave(*arguments, **options):
            if not left:
                left.append(worker.address)
                await scheduler.remove_worker(worker.address, stimulus_id="left")
            if worker.address in left:
                raise OSError("gone")
            return await fetch(*arguments, **options)

        return fetch_or_leave

    for worker in elastic.cluster.workers.values():  # Dask's two ways to copy: on request, and for a task
        worker.handlers["gather"] = leaving(worker, worker.gather)
        worker.gather_dep = leaving(worker, worker.gather_dep)
    results = map_parts(where, 10, [1, 2, 3], Context(cluster=elastic))
    assert [value for value, _ in results] == [11, 12, 13]
    assert len(left) == 1 and left[0] not in {address for _, address in results}


def test_a_worker_may_leave_between_being_listed_and_being_sent_a_part(elastic, monkeypatch):
    grow(elastic, 2)
    stale, listing = [elastic.nthreads()], Spread._workers
    elastic.retire_workers([min(stale[0])])
    monkeypatch.setattr(Spread, "_workers", lambda spread: stale.pop() if stale else listing(spread))
    assert map_parts(pow, 2, [3, 4], Context(cluster=elastic)) == [8, 16]


def test_a_new_worker_takes_the_part_of_one_that_left(elastic):
    grow(elastic, 2)
    with Spread(elastic) as spread:
        spread.place(10, [1, 2])
        (_, first), (_, second) = spread.map(where)
        grow(elastic, 3)
        [new] = set(elastic.nthreads()) - {first, second}
        elastic.retire_workers([first])
        assert spread.map(where) == [(11, new), (12, second)]


def test_a_paused_worker_is_sent_nothing(elastic):
    grow(elastic, 2)
    paused, running = elastic.cluster.workers.values()
    paused.periodic_callbacks["memory_monitor"].stop()  # which would wake it again
    elastic.run(lambda dask_worker: setattr(dask_worker, "status", distributed.Status.paused), workers=[paused.address])
    while len(elastic.cluster.scheduler.running) > 1:
        time.sleep(0.01)
    assert map_parts(where, 10, [1, 2], Context(cluster=elastic)) == [(11, running.address), (12, running.address)]


@pytest.mark.parametrize("cluster", [3, "", True])
def test_what_is_no_cluster_is_refused(cluster):
    with pytest.raises(qq.InputError, match="Dask client or a scheduler's address"):
        Spread(cluster)


def test_an_address_with_no_scheduler_is_named():
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unused.bind(("127.0.0.1", 0))  # ours, and not listening
        with pytest.raises(qq.InputError, match=r"Cannot reach a Dask scheduler at 'tcp://127\.0\.0\.1"):
            Spread(f"tcp://127.0.0.1:{unused.getsockname()[1]}")
