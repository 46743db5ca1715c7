"""A sentence for the reader of a fit, which estimators and reports both write."""

from typing import NamedTuple


class Note(NamedTuple):
    """A remark for any reader, and advice for the one who has the fit at hand."""

    remark: str
    advice: str = ""
    tag: str = ""  # the remark in a few words, if even a table without notes must show it

    def __str__(self) -> str:
        return f"{self.remark} {self.advice}".strip()


def merged(notes: list[Note]) -> list[Note]:
    """Make one note of those on one topic, if there are any."""
    if not notes:
        return []
    remarks, advice, tags = (filter(None, parts) for parts in zip(*notes, strict=True))
    return [Note(" ".join(remarks), " ".join(advice), ", ".join(tags))]
