"""Lists and shares as `status` and `top` word them."""

from fusecache_cli.client import Json

_MOST_NAMES = 3


def names(devices: list[Json]) -> str:
    more = len(devices) - _MOST_NAMES
    return ", ".join(each["name"] for each in devices[:_MOST_NAMES]) + (
        f" and {more} more" if more > 0 else ""
    )


def percent(part: float, whole: float) -> str:
    """Never 0% for something, nor 100% for less than all."""
    if not whole:
        return "-"
    share = round(100 * part / whole)
    return "<1%" if part and not share else ">99%" if part < whole and share == 100 else f"{share}%"
