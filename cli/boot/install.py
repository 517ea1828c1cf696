"""Puts a pool's files in place, and takes them away again."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from fusecache.devices.identity import identity_at
from fusecache.errors import FusecacheError
from fusecache.fs import mounting
from fusecache.text import printable, shell_word
from fusecache_cli.boot import disks, files, rules, system, units
from fusecache_cli.boot.files import Hidden, Record
from fusecache_cli.boot.guard import set_guard
from fusecache_cli.boot.staleness import Judge
from fusecache_cli.boot.survey import Stack

Contents = dict[str, str | Path | None]  # by path, as for files.put
Note = Callable[[str], None]


def planned(stack: Stack) -> Contents:
    """Raises FusecacheError if somebody else's file is in the way."""
    texts = units.texts(stack) | rules.texts(stack)
    contents: Contents = {path: files.heading(stack.mountpoint) + text for path, text in texts.items()}
    for unit in units.started(stack):
        contents[f"{units.FOLDER}/{units.target_of(stack)}.wants/{unit}"] = Path("..", unit)
    for path, content in contents.items():
        if files.content_of(path) not in (None, content) and not files.is_ours(path, stack.mountpoint):
            raise FusecacheError(
                f"{printable(path)} is in the way, and was not written for this pool; move it away, or keep "
                "starting the pool by it"
            )
    for path, text in rules.shared_texts().items() if stack.bare else ():
        if files.content_of(path) is None or files.is_ours(path, None):
            contents[path] = (
                files.SHEBANG * path.startswith(rules.INITRAMFS_HOOKS) + files.heading(None) + text
            )
    return contents


def enable(stack: Stack, note: Note) -> list[str]:
    """Returns what it has changed, in words. If it fails, the files are as they were."""
    mountpoint, contents = stack.mountpoint, planned(stack)
    if stack.needs.obstacles:
        raise FusecacheError(stack.needs.obstacles[0])
    old = files.read_record(mountpoint) or Record()
    hidden = [_as_hidden(each.image, each.link, each.disk.node) for each in stack.bare]
    gone = [each for each in old.hidden if each.name not in {each.name for each in hidden}]
    kept = _still_stale(mountpoint, old, gone, note)
    obsolete = _removable(mountpoint, kept)
    contents = {path: None for path in obsolete if path not in contents} | contents
    devices = [node for each in stack.bare for node in each.disk.nodes]
    devices += [node for each in stack.attachments for node in disks.nodes_of(each.node)]
    devices += [node for each in gone for node in disks.nodes_of(each.link)]
    folders = [mountpoint, *(each.where for each in stack.filesystems)]
    with ExitStack() as undo:
        undo.callback(system.reload, devices)
        guarded = [each for each in folders if _guard(each, undo, note)]
        ours = [each for each in folders if each in guarded or each in old.guarded]
        record = Record(stack.state_directory, stack.caches, units.started(stack), ours, hidden + kept)
        changes = _apply({files.record_path(mountpoint): files.record_text(record)} | contents, undo)
        if changes:
            system.reload(devices)
        system.run("systemctl", "start", "--", *record.units)
        undo.pop_all()
    changes += [f"made the bare {printable(each)} immutable" for each in guarded]
    changes += _release([each for each in old.guarded if each not in folders], note) + _remove_shared()
    _advise(stack, note)
    return changes


def disable(mountpoint: str, note: Note) -> list[str]:
    """Returns what it has changed, in words."""
    record, is_running = files.read_record(mountpoint), mounting.is_served(mountpoint)
    if record is None:  # nothing then vouches for a hidden disk
        paths = [each for each in _removable(mountpoint, []) if not each.startswith(rules.HIDING)]
        record, kept = Record(), []
    else:
        kept = _still_stale(mountpoint, record, record.hidden, note)
        paths = _removable(mountpoint, kept)
    devices = [node for each in record.hidden if each not in kept for node in disks.nodes_of(each.link)]
    contents: Contents = dict.fromkeys(reversed(paths))
    if is_running:
        # What runs now must still stop in order, so its units move to /run, which the next boot empties.
        contents = {path: None for path in contents if not path.startswith("/run/")}
        for path in contents:
            if not path.startswith(rules.HIDING) and isinstance(text := files.content_of(path), str):
                files.put("/run" + path.removeprefix("/etc"), text)
    changes = _apply(contents, ExitStack()) + _release(record.guarded, note) + _remove_shared()
    rest = files.record_text(Record(record.state_directory, record.caches, hidden=kept)) if kept else None
    changes += _apply({files.record_path(mountpoint): rest}, ExitStack())
    if changes and system.has_systemd():
        system.reload(devices)
    return changes


def _as_hidden(image: str, link: str, node: str) -> Hidden:
    """An address is not recorded: another disk may have it by the time that it is asked for."""
    identity = identity_at(node)
    return Hidden(
        os.path.basename(image), link, identity.name if identity and not identity.is_address else ""
    )


def _still_stale(mountpoint: str, record: Record, candidates: list[Hidden], note: Note) -> list[Hidden]:
    judge, kept = Judge(mountpoint, record), []
    for each in candidates:
        if reason := judge.why_stale(each):
            kept.append(each)
            where = shell_word(mountpoint)
            note(
                f"the bare disk of {printable(each.name)} stays hidden, since {reason}\n"
                f"Drain it with `fusecache umount {where}` or `fusecache recover`, and run this again."
            )
    return kept


def _removable(mountpoint: str, kept: list[Hidden]) -> list[str]:
    staying = {rules.hiding_rule_of(os.path.join(mountpoint, each.name)) for each in kept}
    paths = files.belonging_to(mountpoint) + files.belonging_to(mountpoint, "/run")
    return [path for path in paths if path not in staying]


def _apply(contents: Contents, undo: ExitStack) -> list[str]:
    changes = []
    for path, content in contents.items():
        if (before := files.content_of(path)) != content:
            undo.callback(files.put, path, before)
            files.put(path, content)
            changes.append(f"{'removed' if content is None else 'wrote'} {printable(path)}")
    return changes


def _remove_shared() -> list[str]:
    hiding = system.place(rules.HIDING)
    if any(hiding.parent.glob(f"{hiding.name}*")):
        return []
    return _apply({path: None for path in rules.SHARED if files.is_ours(path, None)}, ExitStack())


def _guard(folder: str, undo: ExitStack, note: Note) -> bool:
    try:
        if is_new := set_guard(folder, True):
            undo.callback(set_guard, folder, False)
    except OSError as error:
        note(
            f"cannot make the bare {printable(folder)} immutable ({error.strerror}), so a program may write "
            "there while the pool is away; give its service RequiresMountsFor="
        )
        return False
    return is_new


def _release(folders: list[str], note: Note) -> list[str]:
    changes = []
    for folder in folders:
        try:
            changes += [f"made the bare {printable(folder)} writable"] * set_guard(folder, False)
        except OSError as error:
            note(f"cannot reach {printable(folder)} ({error.strerror}); run `chattr -i` on it")
    return changes


def _advise(stack: Stack, note: Note) -> None:
    for text in stack.needs.notes:
        note(text)
    if stack.bare and "EVALUATE=udev" not in str(files.content_of(rules.BLKID_CONF)).split():
        note(f"add EVALUATE=udev to {rules.BLKID_CONF}, or `mount UUID=...` may find a bare disk")
    for each in stack.bare:
        if "raid" in each.disk.values_of("ID_FS_USAGE"):
            note(
                f"{each.disk.node} holds a volume: run `update-initramfs -u`, and exclude "
                "the disk in lvm.conf or mdadm.conf, whose tools search disks themselves"
            )
