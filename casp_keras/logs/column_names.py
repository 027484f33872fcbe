"""What a column's name says about its role."""

import re
import unicodedata
from collections.abc import Hashable

# A name that is just one of some nouns, such as "OR Suite" or "Room no.", but not "Room type".
_JUST = r"^(\w+ )?(%s)( ?(id|no|nr|num|number|name|code|key))?$"
_PEOPLE = "patient(in|e)?|pat|pt|pa[cz]iente|cliente?|customer|kunde|caller|member|guest|visitor|user|driver|contact"
_NAMES = {
    "booked": r"appt|appoint|sched|book|slot|\bdue\b|plan|window|termin(?!a)|\b(eta|crs|soll|rdv|cita)\b|prevu",
    "clock": r"^(time|zeit|uhrzeit|heure|hora)$",
    "arrived": r"arriv|check(ed)? ?in|regist|sign(ed)? ?in|gate|queue|ankunft|llegada",
    "start": r"start|beg[iau]n|\bin\b|seen|open|call|answer|\bfrom\b|roomed|anfang|debut|ini[cz]io",
    "end": r"\bend(?!o)|finish|\bout\b|clos|left|stop|done|complet|until|(check|time)out"
    r"|\b(to|fin|fine|fim|dep|depart(ure|ed)?)\b",
    "duration": r"dura[tcz]|dauer|duree|length|stay|took|elapsed|time\b|zeit\b|temps|tiempo|tempo\b"
    r"|\b(mins?|minut(es|en|os|i)|secs?|seconds|sekunden|hours|hrs)\b",
    "whole duration": r"dura[tcz]|dauer|duree|actual|elapsed|total|handle|service|consult",
    "not a duration": r"wait|warte|attente|espera|slot|delay|\blate\b|turn|of day|hold|queue|\bring|wrap|taxi|set ?up"
    r"|travel|idle|down|break|clean|\bprep|recovery",
    "foreseen": r"plan|sched|booked|ordered|expect|estimat|request|quot|target|standard|lead|ahead|interval|prev|prior"
    r"|\b(last|past|est|crs|soll|pre)\b|order (qty|quantity)|marital|\basa\b|smok|insur",
    "outcome": r"wait(ing|ed)?\b(?! cost)|actual|outcome|result|status|delay|\blate(ness)?\b|overrun|discharg|departure"
    r"|complet|reject|scrap|defect|rework|produced|yield|delivered|consum|\bused\b|energy(?! cap)|blood loss|complicat"
    r"|dispos|resol|transferred|escalated|satisf|rating|survey|billed|invoic|revenue|charge[sd]|ausschuss|gutmenge"
    r"|ergebnis|betrag|\b(paid|pay|fees?|tips?|final|ebl|los|csat|nps|post ?op|good|ist|hold|wrap|taxi)\b",
    "session": _JUST % "session|shift|list|block|schicht",
    "day": r"date|day|night|^(tag|jour|dia)$",
    "period": r"^(year|month|week|jahr|monat|annee|mois|ano|mes)( no| number)?$",
    "another day": r"birth|dob|geb|naiss|nacim|creat|scheduling|booking|referr|request|order|updat|modif|export|week"
    r"|working|holiday|ahead|of day|days|added|listed|receiv|\b(last|prev\w*|next)\b",
    "room": _JUST % "room|suite|theat(re|er)|or|door|dock|berth|bay|chair|machine|scanner|saal|raum|salle|sala",
    "staff": _JUST % "doctor|dr|physician|provider|clinician|surgeon|consultant|dentist|therapist|practitioner|nurse"
    + r"|^(resource|worker|operator|technician|agent|staff|employee|arzt|operateur|medecin|medico)( id| name)?$",
    "no-show": r"no ?show|missed|\bdna\b|absent",
    "person": _JUST
    % _PEOPLE
    + rf"|\b({_PEOPLE}) .*name|\b(name|nom|nombre) .*\b({_PEOPLE})$|phone(?! type)|telefon|e ?mail|street|passport"
    r"|^((first|last|full|given|family|sur|fore|vor|nach) ?)?(name|nom|nombre)$|\b(mrn|nhs|ssn|dob|tel|next of kin)\b"
    r"|(record|chart|account|hospital|policy) (id|no|num)",
    "serial": r"\b(id|index|uuid|guid)\b",
    "free text": r"address|adresse|\b(notes?|comments?|remarks?)\b",
    "code": r"code\b|\b(cpt|hcpcs|icd|ops|opcs|drg|snomed|zip|plz|sku|ward|id)(\b|\d)"
    r"|^(room|flight|route|part)( n\w+)?$",
    "kind": r"type|kind|categ|class|proc|operation|surgery|exam|treatment|diagnos|reason|service|special|descr|product"
    r"|activity|step|task|route|origin|dest|carrier|eingriff|leistung|\b(visit|art|acte|motif|tipo)\b|\b(cpt|icd|drg)",
    "amount": r"\b(qty|quantity|count|amount|total|max|mean|avg|number of|anzahl|menge|k?wh?|cm|mm|ml|lbs?)\b",
    # Amounts that are known beforehand.
    "quantity": r"\b(age|alter|edad|bmi|weight|kg|height|size|miles|km|distance|pallets?|cases|lines|items|pieces|stops"
    r"|hour|minute|month|year|days)\b",
}


def is_named(column: Hashable, *roles: str) -> bool:
    """Tell whether a column's name suggests one of the `roles`."""
    return any(re.search(_NAMES[role], words_of(column)) for role in roles)


def words_of(column: Hashable) -> str:
    """Spell a column's name in lower case, without accents, and with spaces between its words.

    >>> words_of("CheckIn_time"), words_of("CRSDepTime"), words_of("Durée")
    ('check in time', 'crs dep time', 'duree')
    """
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", str(column)))
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|[\W_]+", " ", letters).lower().strip()
