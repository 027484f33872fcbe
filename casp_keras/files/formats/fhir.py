"""What the healthcare standard FHIR says beyond its JSON: pages, units, and who takes part."""

import re
from pathlib import Path
from typing import Any

from casp_keras.core.errors import CaspError

Resource = dict[str, Any]
_ACTOR = re.compile(r"\b(Patient|Practitioner\w*|RelatedPerson|Location|Device|Group|\w+Service)[/?]")


def resources_of(pages: list[Resource], path: Path) -> list[Resource]:
    """Return the resources of a bundle, or of all pages of a search."""
    resources = [entry.get("resource") for page in pages for entry in page.get("entry") or ()]
    goes_on = all(any(link.get("relation") == "next" for link in page.get("link", ())) for page in pages)
    if goes_on or pages[0].get("total", 0) > len(resources):
        raise CaspError(f"{path} has only some pages of a FHIR search. Save all of them in one file, one to a line.")
    return resources


def tidy(jobs: list[Resource], everything: list[Resource]) -> None:
    """Write each job's length with its unit, and if participants are of several kinds, list them under their kind."""
    known = {f"urn:uuid:{resource.get('id')}": resource.get("resourceType") for resource in everything}

    def kind_of(participant: Resource) -> str:
        actor = participant.get("actor") or participant.get("individual") or {}
        named = _ACTOR.search(actor.get("reference", ""))
        return actor.get("type") or known.get(actor.get("reference", "")) or (named[1] if named else "other")

    kinds = {kind_of(one) for job in jobs for one in job.get("participant", ())}
    for job in jobs:
        length = job.get("length", {})
        if "value" in length and (unit := length.get("code") or length.get("unit")):
            length["value"] = f"{float(length['value']):.4f} {unit}"
        for one in job.pop("participant", ()) if len(kinds) > 1 else ():
            job.setdefault(f"participant.{kind_of(one)}", []).append(one)
