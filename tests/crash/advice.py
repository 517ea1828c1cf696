"""The ways out that a refusal names, as a user would read them."""

import re
from dataclasses import replace

FLAGS = {
    "--trust-backing": "trust",
    "--roll-back": "roll_back",
    "--discard-dirty-data-of": "discard_of",
    "--without": "without",
}


def ways_out(plan, refusal):
    """The plan, with each of the flags that it lacks."""
    text, plans = str(refusal), []
    for flag, key in FLAGS.items():
        given = getattr(plan, key)
        if names := [name for name in re.findall(rf"{flag} (\w+)", text) if name not in given]:
            plans.append(replace(plan, **{key: [*given, *dict.fromkeys(names)]}))
    if re.search(r"--discard-dirty-data(?!-)", text) and not plan.discard_dirty:
        plans.append(replace(plan, discard_dirty=True))
    return plans
