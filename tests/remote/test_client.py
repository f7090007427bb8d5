"""What the event loop logs of the tasks that other libraries start on it."""

import asyncio
import gc

import pytest

from fountain.storage.remote.client import RetryingClient


@pytest.mark.parametrize(("error", "records"), [(ConnectionResetError, 0), (ValueError, 1)])
def test_an_unawaited_task_is_logged_unless_its_connection_failed(caplog, error, records):
    async def send_body():
        raise error

    async def request():
        await asyncio.wait([asyncio.create_task(send_body())])

    RetryingClient(1, probe=None, explain=None).start(request()).result(10)
    gc.collect()
    assert caplog.text.count("Task exception was never retrieved") == records
