"""What a place calls its jobs, sessions and servers, as far as its log's column names tell."""

import re
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from casp_keras.logs.column_names import is_named, words_of

_THEATRE = r"theat(re|er)|^or( (suite|room|id|no|number))?$|operating room|\bop saal|\bwheels (in|out)\b"
_PATIENT = r"\b(pa[tcz]ient\w*|doctor|dr|physician|clinic\w*|surgeon|dentist|therapist|nurse|arzt|medecin|mrn|visit)\b"
_SERVERS = (
    r"\b(doctor|physician|clinician|surgeon|consultant|dentist|therapist|nurse|technician"
    r"|room|dock|berth|bay|chair|machine|scanner)\b"
)


class Words(NamedTuple):
    """Nouns in the singular. Each takes "a", and an s in the plural."""

    job: str = "job"
    session: str = "session"
    server: str = "server"

    @classmethod
    def of(cls, columns: Iterable[Hashable], session: Iterable[Hashable] = ()) -> "Words":
        """Choose the words. The `session` columns come first, since they say whose time is booked.

        >>> Words.of(["Date", "OR Suite", "Surgeon"])
        Words(job='case', session='list', server='theatre')
        """
        names = [words_of(column) for column in (*session, *columns)]
        if any(re.search(_THEATRE, name) for name in names):
            return cls("case", "list", "theatre")
        servers = [
            found[0] for name in names if is_named(name, "room", "staff") if (found := re.search(_SERVERS, name))
        ]
        if any(re.search(_PATIENT, name) for name in names):
            return cls("patient", server=servers[0] if servers else "clinician")
        return cls("case" if "case" in names else "job", server=servers[0] if servers else "server")

    def reword(self, text: str) -> str:
        """Put a text of the package's into these words. It must quote none of the user's."""

        def own(found: re.Match[str]) -> str:
            word: str = getattr(self, found[0].lower())
            return word.capitalize() if found[0].istitle() else word

        return re.sub(r"\b(job|session|server)(?=s?\b)", own, text, flags=re.IGNORECASE)
