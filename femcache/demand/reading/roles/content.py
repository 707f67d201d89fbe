"""Which column holds the content, and not an operation, a type or a row's own number."""

from femcache.demand.reading.roles import evidence, names
from femcache.demand.reading.roles.search import Search


def named_contents(search: Search) -> list[int]:
    """The columns that are named as the content, and are equally likely to hold it."""
    filled = search.where(search.unnamed(search.free, names.COUNT), any)
    requests = search.named(filled, names.REQUEST)  # whole request lines, or else their numbers
    filled = search.unnamed(filled, names.REQUEST) + search.where(requests, evidence.are_urls)
    likely = search.where(filled, evidence.may_be_ids)
    varied = search.where(likely, evidence.vary)
    found = search.named(likely, names.CONTENT_ID)
    if set(found) & set(varied):
        return found
    # A column that starts with one value may be a constant, or what the file is sorted by.
    urls = search.where(varied, evidence.are_urls)
    if found:
        return found + urls
    for columns in ([varied] if urls else []) + [likely, filled]:
        found = [column for family in names.CONTENT for column in search.named(columns, *family)]
        if found := found or search.named(columns, names.CONTENT_ID, *names.CONTENT_LIKE):
            return found
    return []


def guess_content(search: Search) -> int:
    sample = search.sample
    if found := named_contents(search):
        sure = all(evidence.agree(sample[found[0]], sample[column]) for column in found)
        content = found[0] if sure else None
    else:
        content = _by_elimination(search)
    if content is None:
        raise search.ask("content", "--content")
    return content


def _by_elimination(search: Search) -> int | None:
    filled = search.where(search.free, any)
    left = search.unnamed(filled, names.COUNT, names.COUNT_LIKE, names.OTHER, names.NOTES)
    if len(filled) == 1:
        return next(iter(left), None)
    left = candidates = search.where(left, evidence.may_be_ids)
    counted = search.found.get("count") is not None or bool(search.named(filled, names.COUNT))
    urls = search.where(left, evidence.are_urls)
    if not urls and (vague := search.named(left, "id", "name")):
        cells = search.sample[vague[0]]
        recurs = search.words[vague[0]] == "id" and evidence.repeat(cells)
        sure = counted or recurs or len(left) == 1
        return vague[0] if sure and not evidence.number_the_rows(cells) else None
    # Of a word and a number, the number is the count, or else the user is asked what it is.
    words = search.of_kind(left, "text", "empty")
    paired = len(filled) == 2 and len(words) == len(search.of_kind(filled, "number")) == 1
    paired = paired and "count" not in search.found
    left = urls or (words if paired else left)
    if not left and counted:  # a table by region or category
        left = search.of_kind(search.unnamed(filled, names.COUNT, names.NOTES), "text")
    if len(left) != 1:
        return None
    cells = search.sample[left[0]]
    table = counted or (paired and search.is_table(left[0]))
    sure = table or len(urls) == len(candidates) == 1
    if not sure and (evidence.are_few(cells) or evidence.number_the_rows(cells)):
        return None
    if not (table and len(filled) == 2):
        name = search.table.label(left[0])
        search.note(f"took column {name} for the content. If it is not, give --content.")
    return left[0]
