from threading import Barrier, Event

import numpy as np
import pytest

from steadystem.errors import Stopped
from steadystem.numerics.parallel import Workers

pytestmark = pytest.mark.parametrize("threads", [2, 5])


def test_results_come_in_order(threads):
    assert Workers(threads).map(lambda k: k * k, 40) == [k * k for k in range(40)]
    assert Workers(threads).map(str, 0) == []


def test_both_run_at_the_same_time(threads):
    meeting = Barrier(2, timeout=60)
    assert sorted(Workers(threads).both(meeting.wait, meeting.wait)) == [0, 1]


@pytest.mark.parametrize("count", [1, 7, 100])
def test_sums_round_as_on_one_thread(threads, count):
    values = np.random.default_rng(0).lognormal(0, 5, (count, 3000)).astype(np.float32)

    def total(workers):
        return workers.total(lambda k: (np.sort(values[k]), k), count)

    (alone, _), (shared, numbers) = total(Workers(1)), total(Workers(threads))
    np.testing.assert_array_equal(shared, alone)
    np.testing.assert_allclose(shared, np.sort(values).sum(0), rtol=1e-5)
    assert numbers == sum(range(count))


def test_jobs_may_have_jobs(threads):
    workers = Workers(threads)
    found = workers.map(lambda i: workers.total(lambda j: (i * j,), 10)[0], 10)
    assert found == [45 * i for i in range(10)]


def test_an_error_in_any_job_is_raised(threads):
    for failing in range(6):
        with pytest.raises(ZeroDivisionError):
            Workers(threads).map(lambda k, failing=failing: 1 / (k - failing), 6)


def test_no_job_begins_after_a_stop(threads):
    stop, begun = Event(), []
    with pytest.raises(Stopped):
        Workers(threads, stop).map(lambda k: (stop.set(), begun.append(k)), 50)
    assert 1 <= len(begun) <= threads
