"""A control tree over a pool on model devices, used as a shell would use it: by path, through links."""

import contextlib
import json
import os
import stat

import trio

from fusecache.control.tree import Caller, ControlTree


class Shell:
    mountpoint = "/mnt/fc"

    def __init__(self, pool, nursery):
        self.pool, self.open_by = pool, {}
        self.tree = ControlTree(pool, nursery, self)

    def opens(self, image_number):
        return 0

    async def users(self, image_name):
        return self.open_by.get(image_name, [])

    def disk_number(self, device):
        return None

    def loop_number(self, image_name):
        return None

    async def growth_announced(self):
        pass

    def resolve(self, path, start=()):
        here = start
        for name in path.split("/") if path else ():
            if name == "..":
                assert here, "a link leads out of the tree"
                here = here[:-1]
            elif target := self.tree.node((*here, name)).target:
                here = self.resolve(target, here)
            else:
                here = (*here, name)
        return here

    def cat(self, path):
        text = b"".join(self.tree.read(self.resolve(path))).decode()
        assert text.endswith("\n")
        return text[:-1]

    def ls(self, path):
        return [name for name, _ in self.tree.children(self.resolve(path))]

    def walk(self, directory=()):
        for name, node in self.tree.children(directory):
            yield (*directory, name), node
            if stat.S_ISDIR(node.mode):
                yield from self.walk((*directory, name))

    async def echo(self, value, path, uid=None, pid=None):
        caller = Caller(os.getuid() if uid is None else uid, pid or os.getpid())
        await self.tree.write(self.resolve(path), os.fsencode(f"{value}\n"), caller)

    async def refused(self, value, path, **caller):
        """The errno and the text of `last_error`."""
        try:
            await self.echo(value, path, **caller)
        except OSError as error:
            return error.errno, self.cat("last_error")
        raise AssertionError(f"{path} took {value!r}")

    def json(self, path):
        return json.loads(self.cat(path))

    async def jobs_end(self):
        """The last job's record."""
        while self.json("pool/status")["jobs"]:
            await trio.sleep(0.1)
        return self.json("pool/jobs")[-1]


@contextlib.asynccontextmanager
async def shell_on(rig, *arguments, **settings):
    async with rig.pool(*arguments, **settings) as pool, trio.open_nursery() as nursery:
        yield Shell(pool, nursery)
        nursery.cancel_scope.cancel()
