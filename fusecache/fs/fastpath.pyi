import trio
from typing_extensions import disjoint_base

from fusecache.fs.requests import Requests

@disjoint_base
class Runnable(trio.abc.Instrument): ...

@disjoint_base
class FastPath:
    def __init__(self, requests: Requests, runnable: Runnable) -> None: ...
    async def serve(self) -> None: ...

def trio_epoll_fd() -> int: ...
