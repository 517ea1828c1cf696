"""`python -m tests.fuzz.run [libFuzzer's options] [FILE...]`: coverage-guided damage to the format's reader.

It runs for ten minutes unless told `-max_total_time=SECONDS`. An input that fails is kept in build/fuzz/;
name that file to replay it. Coverage is that of the Python code; `make test-asan` watches the compiled code.
"""

import logging
import random
import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["fusecache.store", "fusecache.engine"]):
    from tests.fuzz.damage import BLOW
    from tests.fuzz.target import MOST_INPUT_BYTES, examine

FINDINGS = Path("build/fuzz")
LIMITS = [
    "-max_total_time=600",
    "-timeout=30",
    "-rss_limit_mb=1536",
    f"-max_len={MOST_INPUT_BYTES}",
    "-len_control=0",
]


def corpus():
    directory = FINDINGS / "corpus"
    directory.mkdir(parents=True, exist_ok=True)
    for seed in range(64):
        (directory / f"seed-{seed}").write_bytes(bytes([seed]) + random.Random(seed).randbytes(BLOW.size))
    return str(directory)


def main():
    logging.disable()
    arguments = sys.argv[1:]
    inputs = [corpus()] if all(each.startswith("-") for each in arguments) else []
    atheris.Setup([sys.argv[0], *LIMITS, f"-artifact_prefix={FINDINGS}/", *arguments, *inputs], examine)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
