"""A store that fails for a moment, or refuses for good."""

import pytest

from evidc_airflow.errors import UsageError
from evidc_airflow.state import PathStore, stores


@pytest.mark.on("sqlite")
@pytest.mark.parametrize("request_", ["_read", "_sizes"])
def test_a_failed_read_of_the_cache_is_tried_again(sales, monkeypatch, request_):
    read, faults = getattr(stores.CacheFolder, request_), [TimeoutError("slow down")]

    def flaky(*arguments):
        if faults:
            raise faults.pop()
        return read(*arguments)

    monkeypatch.setattr(stores.CacheFolder, request_, flaky)
    sales.insert(sales.sales(100, day=5))
    assert sales.check().rows_read < 300
    assert not faults


class Unauthorized(Exception):
    code = 401


@pytest.mark.parametrize("error", [Unauthorized("Invalid Credentials"), OSError("Forbidden: b/o")])
def test_a_denial_in_the_words_of_gcsfs_is_not_retried(error, tmp_path, monkeypatch):
    def denied(*_):
        raise error

    monkeypatch.setattr(type(tmp_path), "write_bytes", denied)
    with pytest.raises(UsageError, match="that this user can write"):
        PathStore(tmp_path).write("monitor/file", b"")
