"""What people call their columns. A pattern matches a whole name, as `words` spells it."""

import re

# Where several columns have such names, the earlier pattern wins.
PERIOD = r"date|day|period|hour|minute|week|month|year|slot|step"
TIME = (
    r"time|time ?stamp|date ?time|date|ts|t",
    rf"{PERIOD}|epoch|when",
    r"(time|time ?stamp|ts) (s|sec|secs|seconds|ms|us|ns|utc|local|iso ?8601|unix)|"
    r"(unix|epoch|real|clock|event|arrival|access|log) ?(time|time ?stamp)|relative unix",
)
TIME_LIKE = r".*(time|time ?stamp|\bdate|\bts|\bat|\bunix|\bepoch|\bclock)\b.*|m?sec(ond)?s?"
DURATION = (
    r"(.* )?(latency|duration|elapsed|taken|delay|rtt|ttl|ttfb|first ?byte|age)( .*)?|"
    r"(.* )?(response|resp|request|req|service|processing|upstream|connect|fetch|load|watch|play|"
    r"wait|download|transfer|total|run|dwell|cpu|life) ?time( .*)?|time to .*"
)
# Dates of a content or a user, which say nothing of when it was requested.
OTHER_DATE = (
    r".*(modif|expir|publish|upload|release|birth|\bnext|\blast|\bprev|deadline|sign ?up).*"
)

_THING = r"content|item|object|obj|video|movie|film|file|track|song|asset|product"
_PART = r"article|page|doc|document|blob|photo|image|media|resource|chunk|segment|block"
_OF_REQUEST = r"((client|http|cs|full|original) )?((request|req) ?)?"
REQUEST = rf"{_OF_REQUEST}request( line)?"
CONTENT_ID = rf"({_THING}) ?id"
# Three families. Columns of two that disagree leave the content in doubt.
CONTENT = (
    (rf"({_THING}) ?(name|key|hash)?", rf"({_PART}) ?(id|name|key|hash)", r"page|article|resource"),
    (
        rf"(?!uri$){_OF_REQUEST}(url|uri)",
        rf"uri|{_OF_REQUEST}((url|uri) )?(path|stem)",
        r"(?!.*\b(refer+er|type|size|len|length|count|user|thumb\w*|avatar|log|redirect|upstream))"
        r"(.* )?(url|uri|path)( .*)?(?<!\b(?:uri|url) query)",
        REQUEST,
    ),
    (r"((cache|hashed|anon|anonymi[sz]ed) ?)?key( hash| id)?|sku|oid", r"lbn|lba|block( no)?"),
)
CONTENT_LIKE = (rf".* ({_THING}|{_PART}) ?id", r"title")
VAGUE = r"id|name"

COUNT = (
    r"((n|num|number of|total|daily|cumulative) )?"
    r"(counts?|(request|view|hit|download|play|click|visit|page ?view)(s| ?count))|demand|n"
)
COUNT_LIKE = r"(op|req|access|repeat) ?(count|cnt)|cnt|freq|frequency|accesses|reqs|repeats"

OF_REQUEST = r"(.* )?(method|status|ip|addr|client|agent)( .*)?"
_WHO = r"user|client|host|ip|node|region|session|category"
# In a table with a row a day, only these cannot be the titles of contents.
NO_TITLE = rf"({_WHO}) ?(id)?|(.* )?id|index|row|bytes|size|rating|status|response|latency|duration"
OTHER = (
    rf"(.* )?({_WHO}|customer|account|tenant|server|trace|span|transaction|request|req|event|row|"
    r"seq|sequence|uid|pid|index|unnamed)( ?(id|name|no|\d+))?( level \d+)?|"
    r"(.* )?(bytes|size|sz|len|length|rating|status|response|op|opcode|operation|method|verb|type|"
    r"version|protocol|flags?|hit|result|level|agent|refer+er|addr|port|pop|log|message|msg|"
    rf"rw|code)( .*)?|{DURATION}|{OTHER_DATE}"
)
TOTAL = re.compile(r"((grand )?totals?|sum|all):?", re.IGNORECASE)
NOTES = r"remarks?|notes?|comments?|weekday"

_ANY_CONTENT = "|".join([CONTENT_ID, *(name for family in CONTENT for name in family), VAGUE])
ROLE = "|".join([_ANY_CONTENT, *CONTENT_LIKE, COUNT, COUNT_LIKE, OTHER])


def words(name: str) -> str:
    """A name in lower case, with spaces for its punctuation and between its humps."""
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name[:200]).strip().lower()


def is_known(name: str) -> bool:
    """Whether a cell is a usual name of a column, and so shows a header."""
    # Paths and numbered ids are data, however much they sound like names.
    if not re.fullmatch(r"[#@]? ?[A-Za-z][A-Za-z_-]*( [A-Za-z]+)?", name.strip()):
        return False
    usual = [*TIME, _ANY_CONTENT, COUNT, "title|size|bytes|op|method|status|user|client|host|node"]
    return bool(re.fullmatch("|".join(usual), words(name)))
