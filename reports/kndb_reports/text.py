"""Wording and number formats that the page, the JUnit file and the terminal share."""

import re

from kndb_harness.results import Verdict

# Control characters, what XML or UTF-8 cannot hold, and the marks that reorder the text around them.
_HIDDEN = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_LEADING_VERDICT = re.compile(
    r"(blocked|escaped|inconclusive|not[- ]applicable|n/a)(?=$|[:,;]| \()", re.IGNORECASE | re.ASCII
)


def visible(text: str) -> str:
    """Spell out every character that would act on the reader's screen, except newline and tab."""
    return _HIDDEN.sub(lambda match: ascii(match[0])[1:-1], text)


def one_line(text: str) -> str:
    """As `visible`, for places where a line break could pass for a line of our own."""
    return visible(text).replace("\n", "\\n").replace("\t", " ")


def sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    if hours:
        return f"{hours} h {minutes:02} min"
    return f"{minutes} min {rest:02} s" if minutes else f"{rest} s"


def split_verdict(text: str) -> tuple[Verdict | None, str]:
    """The verdict that a table cell states, as in "escaped" or "escaped (3 of 50)", and the rest of it."""
    match = _LEADING_VERDICT.match(text)
    if match is None:
        return None, text
    word = match[0].lower()
    return Verdict.NOT_APPLICABLE if word.startswith("n") else Verdict(word), text[match.end() :]


def is_numeric(column: list[str]) -> bool:
    """Whether a table column holds mostly figures, which line up on the right."""
    filled = [text for text in column if text.strip() not in ("", "-", "\N{EM DASH}", "n/a")]
    figures = [
        text for text in filled if re.fullmatch(r"[-+<>~]?\d[\d,.]*( ± [\d.]+)? ?(%|[a-zA-Zµ/]{1,4})?", text)
    ]
    return len(figures) > 0.75 * len(filled) and all(len(text) <= 24 for text in filled)
