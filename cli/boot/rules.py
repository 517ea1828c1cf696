"""The texts that name loop devices, and that keep bare backing disks from being found by their content."""

from fusecache_cli.boot import quoting, system
from fusecache_cli.boot.disks import SAVED
from fusecache_cli.boot.survey import Attachment, Bare, Stack

FOLDER = "/etc/udev/rules.d"
# After 60-persistent-storage and 63-md-raid-arrays have probed a disk; before btrfs, md and LVM act on it.
HIDING = f"{FOLDER}/63-stale-fusecache-"
INITRAMFS_HOOKS = "/etc/initramfs-tools/hooks"
CONTENT = ("ID_FS_UUID", "ID_FS_UUID_ENC", "ID_FS_LABEL", "ID_FS_LABEL_ENC")

BLKID_CONF = "/etc/blkid.conf"
# These serve all pools, for as long as any disk is hidden.
SHARED = {
    BLKID_CONF: """\
# Where udev has no link for a UUID or label, mount would search all disks, and find a hidden one.
EVALUATE=udev
""",
    "/etc/systemd/system/systemd-remount-fs.service.d/fusecache.conf": f"""\
[Service]
# This runs before udev, so without an initramfs it must search for the root despite {BLKID_CONF}.
Environment=BLKID_CONF=/dev/null
""",
    f"{INITRAMFS_HOOKS}/fusecache": f"""\
# The initramfs activates volumes too, so it needs the rules that hide disks.
[ "$1" = prereqs ] && exit 0
mkdir -p "$DESTDIR{FOLDER}"
cp {HIDING}*.rules "$DESTDIR{FOLDER}" || true
""",
}


def hiding_rule_of(image: str) -> str:
    return f"{HIDING}{quoting.slug(image)}.rules"


def texts(stack: Stack) -> dict[str, str]:
    """By path."""
    found = {hiding_rule_of(each.image): _hiding(each) for each in stack.bare}
    if stack.attachments:
        found[f"{FOLDER}/62-fusecache-{quoting.slug(stack.mountpoint)}.rules"] = _naming(stack.attachments)
    return found


def shared_texts() -> dict[str, str]:
    has_hooks = system.place(INITRAMFS_HOOKS).is_dir()
    return {path: text for path, text in SHARED.items() if has_hooks or not path.startswith(INITRAMFS_HOOKS)}


def _naming(attachments: list[Attachment]) -> str:
    lines = ['KERNEL!="loop*", GOTO="end"', 'ACTION=="remove", GOTO="end"']
    for each in attachments:
        match = f'ATTRS{{loop/backing_file}}=="{quoting.pattern(each.image)}", ATTRS{{loop/offset}}=="0"'
        for kind, link in (("disk", each.link), ("partition", f"{each.link}-part%n")):
            name = link.removeprefix("/dev/")
            lines.append(
                f'{match}, ENV{{DEVTYPE}}=="{kind}", SYMLINK+="{name}", OPTIONS+="link_priority=100"'
            )
    return "\n".join([*lines, 'LABEL="end"', ""])


def _hiding(bare: Bare) -> str:
    disk, name, link = bare.disk, quoting.slug(bare.image), bare.link.removeprefix("/dev/")
    own = f'ENV{{DEVTYPE}}=="{disk.kind}"'
    match = f'KERNEL!="loop*", {own}, ENV{{{disk.key}}}=="{quoting.pattern(disk.properties[disk.key])}"'
    links = " ".join([link, *(quoting.assigned(each.removeprefix("/dev/")) for each in disk.lasting_links)])
    erased = "\n".join(f'ENV{{{SAVED}{key}}}="$env{{{key}}}", ENV{{{key}}}=""' for key in CONTENT)
    return f"""\
# This disk shows the UUIDs and labels of its image, over stale data.
SUBSYSTEM!="block", GOTO="end"
ACTION=="remove", GOTO="end"
ENV{{DEVTYPE}}=="partition", IMPORT{{parent}}="FUSECACHE_HIDDEN"
{match}, ENV{{FUSECACHE_HIDDEN}}="{name}"
ENV{{FUSECACHE_HIDDEN}}!="{name}", GOTO="end"

# It keeps the links that name the hardware, and its partitions keep none.
{own}, SYMLINK="{links}"
{own}, ENV{{ID_PATH}}=="?*", SYMLINK+="disk/by-path/$env{{ID_PATH}}{"-part%n" * (disk.kind == "partition")}"
ENV{{DEVTYPE}}!="{disk.kind}", SYMLINK="{link}-part%n", ENV{{SYSTEMD_READY}}="0"

# Without its type, nothing assembles, activates or offers to mount it.
ENV{{{SAVED}ID_FS_USAGE}}="$env{{ID_FS_USAGE}}"
ENV{{ID_FS_TYPE}}="fusecache_backing", ENV{{ID_FS_USAGE}}="other", ENV{{UDISKS_IGNORE}}="1"
{erased}
LABEL="end"
"""
