"""Which column holds counts, if a row stands for more than one request."""

from femcache.demand.reading.roles import evidence, names
from femcache.demand.reading.roles.search import Search
from femcache.errors import InputError


def guess_count(search: Search, cumulative: bool) -> int | None:
    table, free, content = search.table, search.free, search.found["content"]
    if table.fixed or content is None:
        return None
    # Who names the time and the content has named all that they want.
    literal = {"time", "content"} <= search.given and not cumulative
    named = search.named(free, names.COUNT)
    if named and not literal:
        # Beside a client or a status, hits may be those that the cache has had.
        in_log = search.named(named, "hits") and search.named(free, names.OF_REQUEST)
        if len(named) > 1 or (in_log and not search.is_table(content)):
            raise search.ask("count", "--count", ", or --count none if each row is a request")
        return named[0]
    likely = search.where(search.named(free, names.COUNT_LIKE), evidence.exceed_one)
    lone = [] if literal else _lone_number(search)
    if not (doubtful := named or likely or lone):
        return None
    name = table.label(doubtful[0])
    if lone and search.is_table(content):
        search.note(f"took column {name} for the counts. If rows are requests, give --count none.")
        return lone[0]
    cells = search.sample[content]
    is_log = evidence.repeat(cells) and evidence.vary(cells)
    if literal or ("content" in search.given and (likely or is_log)):
        search.note(f"each row counts as one request. To add up {name}, give --count {name}.")
        return None
    raise InputError(
        f"column {name} may hold counts, or something else such as sizes or ids. Give --count "
        f"{name}, or --count none to count each row as one request. The content is column "
        f"{table.label(content)}, unless --content names another."
    )


def _lone_number(search: Search) -> list[int]:
    """The only column left, if it holds numbers and its name does not say of what."""
    rest = [column for column in search.free if search.kinds[column] != "empty"]
    if len(rest) != 1 or (search.table.header and not search.table.header[rest[0]]):
        return []
    if search.named(rest, names.COUNT_LIKE):
        return rest
    known = (names.ROLE, names.NO_TITLE, names.TIME_LIKE)
    return search.unnamed(search.of_kind(rest, "number"), *known)
