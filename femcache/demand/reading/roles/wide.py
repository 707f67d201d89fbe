"""Whether each column is one content, or the numbers are the ids and sizes of a log."""

from femcache.demand.reading.roles import evidence, names
from femcache.demand.reading.roles.search import Search
from femcache.errors import InputError


def guess_series(search: Search) -> list[int]:
    """The contents' columns, if the table has one row a time and one column a content."""
    header, free = search.table.header, search.free
    notes = search.named(search.of_kind(free, "text"), names.NOTES)
    columns = [column for column in free if column not in notes and header and header[column]]
    possible = columns and not {"count", "group", "size"} & search.given
    if "content" in search.given and not possible:
        raise InputError(
            "--content header needs a name above each content's column, and goes with none of "
            "--count, --group and --size."
        )
    if "content" not in search.given and not (possible and _is_wide(search, columns)):
        return []
    for column in sorted(set(search.of_kind(free, "number", "unix")).difference(columns)):
        search.note(f"column {column + 1} has no name; skipped. Name it if it is a content.")
    return columns


def _is_wide(search: Search, columns: list[int]) -> bool:
    time, daily = search.found["time"], search.is_daily()
    if time is None or search.of_kind(columns, "text", "date", "clock"):
        return False
    if evidence.are_coarse(search.keys(time)):
        return False
    if len(columns) == 1 and search.named(columns, names.COUNT):
        return True
    # One row a day is no log, so there a column named Video is a content.
    roles = (names.CONTENT_ID, names.COUNT, names.NO_TITLE)
    titles = search.unnamed(columns, *(roles if daily and len(columns) > 1 else [names.ROLE]))
    if len(titles) < 0.9 * len(columns):
        return False
    plain = search.kinds[time] == "number"
    if daily or len(columns) >= 10 or (plain and search.named([time], names.PERIOD)):
        return True
    steps = search.found["clock"] or time
    if (
        not evidence.are_periods(search.sample[steps], search.kinds[steps])
        or evidence.look_like_ids([search.sample[column] for column in columns])
        or (plain and len(columns) == 1)
    ):
        raise search.ask("content", "--content", ", or --content header if each column is one")
    if plain:
        search.note(
            "took each column for one content's counts, as with --content header. "
            "If each row is a request, name the column of ids with --content."
        )
    return True
