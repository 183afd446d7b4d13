"""Warnings of the sites' fits: collected where they arise, and passed on once for all sites."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from sklearn.exceptions import ConvergenceWarning

from ..._common.aliases import Label
from ..._common.collected_warnings import Notes, collected_warnings
from ..._common.warn import warn
from ..._frame.table import listing
from ...exceptions import BridgedGapWarning, ExtrapolationWarning, IncompleteHistoryWarning

# The classes that a warning keeps when it is passed on. Any other becomes a UserWarning.
_CLASSES = (BridgedGapWarning, ConvergenceWarning, ExtrapolationWarning, IncompleteHistoryWarning)
# Messages are of one kind if they begin with the same this many letters: enough to tell this
# package's messages apart, and few enough to stop before most names and values.
_WORDING_LETTERS = 30
# What is not wording: all but small letters, a number's exponent, and the s of a plural.
_NOT_WORDING = re.compile(r"[^a-z]|\d(e[-+]\d)?|s\b")
_MOST_LISTED_SITES = 5  # in one message


def at_sites(sites: list[Label], n_sites: int) -> str:
    """Return words such as "2 of 9 sites ('a', 'b')"."""
    return f"{len(sites)} of {n_sites} sites ({listing(sites, _MOST_LISTED_SITES)})"


def grouped_notes(notes: Mapping[Label, Notes], n_sites: int) -> Notes:
    """Return one note for each kind: messages that differ only in their figures are one."""
    kinds: dict[tuple[str, str], dict[Label, str]] = {}  # each site's first message of each kind
    for site, own in notes.items():
        for category, message in own:
            first_sentence, _, _ = message.partition(". ")
            wording = _NOT_WORDING.sub("", first_sentence)[:_WORDING_LETTERS]
            kinds.setdefault((category, wording), {}).setdefault(site, message)
    grouped = []
    for (category, _), messages in kinds.items():
        sites = list(messages)
        text = f"At {at_sites(sites, n_sites)}. At the first: {messages[sites[0]]}"
        grouped.append((category, text))
    return grouped


def pass_on(notes: Notes) -> None:
    """Raise the notes as warnings."""
    known = {each.__name__: each for each in _CLASSES}
    for category, message in notes:
        warn(message, known.get(category, UserWarning))


@contextmanager
def warning_once(sites: Collection[Label]) -> Iterator[Iterator[Label]]:
    """Give an iterator over the sites, and raise each kind of warning once, after the block.

    A warning belongs to the site that the iterator gave last.
    """
    by_site: dict[Label, Notes] = {}

    def each_site(notes: Notes) -> Iterator[Label]:
        for site in sites:
            yield site
            by_site[site] = notes.copy()
            notes.clear()

    with collected_warnings() as notes:
        yield each_site(notes)
    pass_on(grouped_notes(by_site, len(sites)))
