"""Runs a script that may change /dev, /run and /usr/sbin, without the machine seeing any of it."""

import subprocess

# A new namespace starts with a copy of every mount, which would keep other tests' mounts alive.
PREAMBLE = r"""
set -eu
awk '$3 ~ /^fuse\./ || ($1 ~ /^\/dev\/loop/ && $2 ~ /^(\/var)?\/tmp\//) { print $2 }' /proc/self/mounts |
    tac | while read -r path; do
        umount --lazy --internal-only --no-canonicalize "$(printf %b "$path")" || :
    done
"""


def run_privately(script, *arguments):
    command = ["unshare", "--mount", "--propagation", "private", "bash", "-c", PREAMBLE + script, "bash"]
    result = subprocess.run([*command, *arguments], capture_output=True, text=True, timeout=100)
    assert result.returncode == 0, result.stderr
    return result.stdout
