"""The texts of the systemd units.

Every layer is ordered before the target for filesystems, so that services start after it and stop before it.
That target only wants them, so a pool that cannot start does not stop the boot.
"""

import os
from collections.abc import Iterable

from fusecache_cli.boot import quoting, system
from fusecache_cli.boot.needs import service_of
from fusecache_cli.boot.survey import Attachment, Filesystem, Stack

FOLDER = "/etc/systemd/system"
STEP = (*system.PYTHON, "fusecache_cli.boot")


def texts(stack: Stack) -> dict[str, str]:
    """By path."""
    drop_in = f"fusecache-{quoting.slug(stack.mountpoint)}.conf"
    units = {service_of(stack.mountpoint): _companion(stack) if stack.is_in_fstab else _pool(stack)}
    if stack.is_in_fstab:
        units[f"{stack.unit}.d/{drop_in}"] = _placed(service_of(stack.mountpoint), target_of(stack))
    for attachment in stack.attachments:
        units[service_of(attachment.image)] = _loop(stack, attachment)
    for each in stack.filesystems:
        name = quoting.unit_of(each.where, "mount")
        if each.device:
            units[name] = _filesystem(stack, each)
            units[f"{quoting.unit_of(each.device, 'device')}.d/{drop_in}"] = _device(each)
        else:
            units[f"{name}.d/{drop_in}"] = _placed(
                each.on, target_of(stack, each.is_remote), _after_loops(stack)
            )
    return {f"{FOLDER}/{name}": text for name, text in units.items()}


def started(stack: Stack) -> list[str]:
    """The units that are ours, from the bottom up."""
    services = map(service_of, [stack.mountpoint, *(each.image for each in stack.attachments)])
    return [*services, *(quoting.unit_of(each.where, "mount") for each in stack.filesystems if each.device)]


def target_of(stack: Stack, is_remote: bool = False) -> str:
    return "remote-fs.target" if stack.needs.is_remote or is_remote else "local-fs.target"


def _setting(key: str, words: Iterable[str]) -> str:
    return "".join(f"{key}={each}\n" for each in words)


def _unit(stack: Stack, description: str, dependencies: str, body: str) -> str:
    return f"""\
[Unit]
Description={quoting.remark(description).replace("%", "%%")}
DefaultDependencies=no
IgnoreOnIsolate=yes
{dependencies}\
Conflicts=umount.target
Before=umount.target {target_of(stack)}

{body}
[Install]
WantedBy={target_of(stack)}
"""


def _service(stack: Stack, settings: str) -> str:
    environment = _setting("Environment", map(quoting.word, stack.environment))
    return f"[Service]\n{settings}{environment}SyslogIdentifier=fusecache\nSyslogLevel=err\n"


def _groundwork(stack: Stack) -> str:
    needs = stack.needs
    wanted = [
        "modprobe@fuse.service",
        *["network-online.target"] * needs.is_remote,
        *sorted(needs.wanted - needs.required),
    ]
    earlier = ["local-fs-pre.target systemd-remount-fs.service systemd-udev-trigger.service"]
    earlier += ["remote-fs-pre.target network.target"] * needs.is_remote
    required = sorted(needs.required)
    return (
        _setting("Requires", required)
        + _setting("Wants", wanted)
        + _setting("After", [*earlier, *required, *wanted])
    )


def _own_mount(stack: Stack) -> str:
    """systemd tracks every mount as a unit, and would otherwise unmount the pool too early."""
    return f"After={quoting.unit_of(stack.mountpoint, 'mount')}\n"


def _pool(stack: Stack) -> str:
    devices = [*(f"--cache={each}" for each in stack.caches), *(f"--backing={each}" for each in stack.named)]
    settings = f"""\
Type=notify
NotifyAccess=all
ExecStart={quoting.command(*STEP, "serve", stack.mountpoint, "--degraded", *devices, *stack.flags)}
# The start asks for more time for as long as it makes progress.
TimeoutStartSec=5min
# SIGTERM keeps dirty data in the cache. The supervisor passes it on to the server.
KillMode=mixed
TimeoutStopSec=10min
OOMScoreAdjust=-900
"""
    dependencies = _groundwork(stack) + _own_mount(stack)
    return _unit(stack, f"fusecache pool at {stack.mountpoint}", dependencies, _service(stack, settings))


def _companion(stack: Stack) -> str:
    settings = f"""\
Type=oneshot
RemainAfterExit=yes
ExecStart={quoting.command(*STEP, "adopt", stack.mountpoint)}
# umount returns before the server has saved the pool. Until then, that keeps the bare folder locked.
ExecStop={quoting.command("flock", stack.mountpoint, "true")}
TimeoutStopSec=10min
"""
    dependencies = f"{_groundwork(stack)}Wants={stack.unit}\n"
    return _unit(
        stack, f"Devices of the fusecache pool at {stack.mountpoint}", dependencies, _service(stack, settings)
    )


def _loop(stack: Stack, attachment: Attachment) -> str:
    settings = f"""\
Type=oneshot
RemainAfterExit=yes
ExecStart={quoting.command(*STEP, "attach", attachment.image, str(attachment.sector_bytes))}
ExecStop={quoting.command(*STEP, "detach", attachment.image)}
StandardOutput=null
TimeoutStopSec=10min
"""
    dependencies = f"BindsTo={stack.unit}\nAfter={stack.unit} systemd-udevd.service\n"
    dependencies += "" if stack.is_in_fstab else _own_mount(stack)
    name = os.path.basename(attachment.image)
    return _unit(stack, f"Loop device of the fusecache image {name}", dependencies, _service(stack, settings))


def _filesystem(stack: Stack, filesystem: Filesystem) -> str:
    settings = f"""\
[Mount]
What={filesystem.device}
Where={quoting.value(filesystem.where)}
Type={filesystem.kind}
Options={quoting.value(filesystem.options)}
TimeoutSec=infinity
"""
    loops = _after_loops(stack)
    return _unit(
        stack, f"Cached filesystem at {filesystem.where}", f"Requires={filesystem.on}\n{loops}", settings
    )


def _after_loops(stack: Stack) -> str:
    """All of them, since a filesystem or a volume may span several."""
    return _setting("After", (service_of(each.image) for each in stack.attachments))


def _device(filesystem: Filesystem) -> str:
    return (
        f"[Unit]\n# The time limit for this device begins only once the pool is up.\nAfter={filesystem.on}\n"
    )


def _placed(under: str, target: str, more: str = "") -> str:
    return f"[Unit]\nRequires={under}\nAfter={under}\n{more}Before={target}\n\n[Mount]\nTimeoutSec=infinity\n"
