import json

import pytest

from casp_keras import CaspError, read_durations, read_table
from tests.support.warned import allows

NEXT = {"link": [{"relation": "next", "url": "Encounter?page=2"}]}


def bundle(*resources, **fields):
    return {"resourceType": "Bundle", **fields, "entry": [{"resource": one} for one in resources]}


def encounter(**fields):
    return {"resourceType": "Encounter", "period": {"start": "2025-03-03T09:00:00Z"}, **fields}


@pytest.fixture
def read(tmp_path):
    def read(*documents, **options):
        (tmp_path / "t.json").write_text("\n".join(map(json.dumps, documents)))
        return read_table(tmp_path / "t.json", **options)

    return read


@pytest.mark.parametrize("unit", ["minutes", "seconds"])
def test_each_length_has_its_own_unit(read, unit):
    lengths = [{"value": 1.125, "code": "h"}, {"value": 20, "unit": "minutes"}, {"value": 90, "unit": "?", "code": "s"}]
    table = read(bundle(*(encounter(length=length) for length in lengths)))
    assert read_durations(table["length.value"], unit).tolist() == [67.5, 20, 1.5]


@allows("left out")
def test_each_kind_of_participant_has_a_column_whatever_their_order(read):
    doctor = {"actor": {"reference": "Practitioner/1", "display": "Evans"}}
    ann = {"actor": {"reference": "https://example.org/Fhir/Patient/1", "display": "Ann"}}
    bob = {"actor": {"reference": "urn:uuid:b0b", "display": "Bob"}}
    visits = (encounter(participant=[doctor, ann]), encounter(participant=[bob, doctor]))
    table = read(bundle(*visits, {"resourceType": "Patient", "id": "b0b"}))
    assert table["participant.Practitioner.actor.display"].tolist() == ["Evans", "Evans"]
    assert table["participant.Patient.actor.display"].tolist() == ["Ann", "Bob"]


@pytest.mark.parametrize("fields", [NEXT, {"total": 2}])
def test_a_search_is_read_only_with_all_its_pages(read, fields):
    with pytest.raises(CaspError, match="only some pages"):
        read(bundle(encounter(), **fields))
    assert len(read(bundle(encounter(), **fields), bundle(encounter()))) == 2


@allows("left out")
def test_the_named_columns_choose_the_kind_of_resource(read):
    everything = bundle(encounter(), *[{"resourceType": "Procedure", "code": "knee"}] * 3)
    assert read(everything, columns=["period.start"])["resourceType"].tolist() == ["Encounter"]
    assert read(everything, columns=["code"])["resourceType"].tolist() == ["Procedure"] * 3
