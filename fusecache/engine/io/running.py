"""Runs a request from a task, and gives a deferred one its answer."""

import errno
import os
from collections.abc import Awaitable, Callable

from fusecache.engine.volume.request import AwaitedRequest, Origin, Request
from fusecache.engine.volume.volume import Volume

Work = Callable[[Request], Awaitable[None]]

USUAL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EOPNOTSUPP)


async def run(volume: Volume, request: AwaitedRequest, origin: Origin, work: Work) -> AwaitedRequest:
    """`work` is what it takes if the request is deferred. Raises OSError."""
    request.origin = origin
    volume.start(request)
    await request.wait()
    if request.deferred:
        await see_through(request, work)
    if request.error:
        raise OSError(request.error, os.strerror(request.error))
    return request


async def see_through(request: Request, work: Work) -> None:
    try:
        await work(request)
    except OSError as error:
        request.end(error.errno if error.errno and error.errno in USUAL_ERRNOS else errno.EIO)
    else:
        request.end(0)
