"""Tells the disk formats of virtual machines from a raw disk, by their first bytes."""

HEAD_BYTES = 4096
# Offset, bytes, and the format as qemu-img names it.
SIGNATURES = (
    (0, b"QFI\xfb\0\0\0\x01", "qcow"),
    (0, b"QFI\xfb", "qcow2"),
    (0, b"QED\0", "qed"),
    (0, b"KDMV", "vmdk"),
    (0, b"COWD", "vmdk"),
    (0, b"# Disk DescriptorFile", "vmdk"),
    (0, b"vhdxfile", "vhdx"),
    (0, b"conectix", "vpc (VHD)"),
    (64, b"\x7f\x10\xda\xbe", "vdi"),
    (0, b"WithoutFreeSpace", "parallels"),
    (0, b"WithouFreSpacExt", "parallels"),
)


def container_format(head: bytes) -> str | None:
    return next((name for offset, magic, name in SIGNATURES if head.startswith(magic, offset)), None)
