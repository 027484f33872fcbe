import pytest

from casp_keras import CaspWarning, read_table

JOBS = ["Ann,new,30", "Bo,check,15", "Cy,new,30", "Di,check,15"]


def read(tmp_path, *lines):
    (tmp_path / "t.csv").write_text("\n".join(lines))
    return read_table(tmp_path / "t.csv")


def names(table):
    return [name.strip() for name in table.iloc[:, 0]]


@pytest.mark.parametrize(
    "headings",
    [
        ("Room 1 (2),,45", "Room 2 (2),,45"),
        ("Dr Adams (2),,", "Dr Baker (2 items),,"),
        ("Adams,,45", "Baker,,45"),
        ("Room 1 (2),2025-03-31,45", "Room 2 (2),2025-03-31,45"),
        ("Morning,,", "Afternoon,,"),
        ("Surgeon Adams:,,", "Surgeon Baker:,,"),
    ],
)
def test_the_heading_of_a_group_is_left_out(tmp_path, headings):
    with pytest.warns(CaspWarning, match="rows 2 and 5 .* headings"):
        table = read(tmp_path, "name,kind,planned", headings[0], *JOBS[:2], headings[1], *JOBS[2:])
    assert names(table) == ["Ann", "Bo", "Cy", "Di"]


def test_groups_within_groups_are_left_out(tmp_path):
    with pytest.warns(CaspWarning, match="rows 2, 3 and 6 .* headings"):
        table = read(tmp_path, "name,kind,planned", "East (4),,", "A (2),,", *JOBS[:2], "B (2),,", *JOBS[2:])
    assert len(table) == 4


@pytest.mark.parametrize(
    ("row", "doubt"),
    [
        ("Dr Adams,,", "heading"),
        ("Eve,,45", "heading"),
        ("101,,", "heading"),
        ("Provider:,Dr Adams,", "heading"),
        ("2025-03-31,,", "heading"),
        (",and a long note,", "heading|continues"),
        (",,12", "continues"),
    ],
)
def test_a_row_with_one_sign_against_it_stays_with_a_warning(tmp_path, row, doubt):
    with pytest.warns(CaspWarning, match=f"Kept row 4 .*({doubt})"):
        assert len(read(tmp_path, "name,kind,planned", *JOBS[:2], row, *JOBS[2:])) == 5


def test_the_further_lines_of_an_order_get_a_warning(tmp_path):
    lines = ["id,customer,item,count", "A1,Acme,nails,4", ",,screws,2", "A2,Bolt,nuts,9", ",,glue,1"]
    with pytest.warns(CaspWarning, match="rows 3 and 5 .* continues"):
        read(tmp_path, *lines)


@pytest.mark.parametrize(
    "lines",
    [
        ["name,kind,age", "Ann,,30", "Bo,check,", ",new,41", "Di,check,15"],
        ["name,age", "Ann,30", "Bo,", "Cy,41", "Di,15"],
        ["room,kind,age", "Room 1,,30", "Room 1,new,20", "Room 2,new,41", "Room 2,check,15"],
        ["name,kind", "Ann,new", "Bo (2),new", "Cy,check", "Di,new"],
        ["day,name,kind", "Mon,Ann,new", ",Bo,new", "Tue,Cy,check", ",Di,new"],
        ["in,out,name,status", "9:00,9:10,Ann,seen", ",,Bo,dna", "9:30,9:40,Cy,seen", "9:45,9:50,Di,seen"],
        ["day,kind,side,minutes", "Mon,hip,left,30", "Mon,,,20", "Tue,eye,left,10", "Tue,hip,right,35"],
        ["name,planned", "Mia (3),30", "Tom,10", "Sue,10", "Jo,20"],
        ["name,notes", "Ann,", "Bo,wheelchair", "Cy,", "Di,late"],
        ["kind,surgeon", "Hernia,Li", "Group therapy,", "Physio (30 min),", "Hip,Wu"],
        ["name,kind,age", "Ann,urgent,(null)", "Bo,new,20", "Cy,new,41", "Di,check,15"],
        ["name,kind,age", "Ann,-,-", "-,new,20", "Cy,new,41", "Di,check,15"],
    ],
)
def test_jobs_with_gaps_stay_without_a_warning(tmp_path, lines):
    assert len(read(tmp_path, *lines)) == 4


@pytest.mark.parametrize(
    "lines",
    [
        ["```csv", "name,kind,planned", *JOBS, "```", "Is there anything else?"],
        ["name,kind,planned", "----,----,-------", *JOBS, "", "(4 rows affected)"],
        ["| name | kind | planned |", "|---|:-:|--:|", *(f"| {job.replace(',', ' | ')} |" for job in JOBS)],
        [" name | kind | planned", "------+------+--------", *(job.replace(",", " | ") for job in JOBS), "(4 rows)"],
        [
            "+---+---+---+",
            "|name|kind|planned|",
            "+---+---+---+",
            *(f"|{job.replace(',', '|')}|" for job in JOBS),
            "+---+",
        ],
        ["|name|kind|planned|", "|:-:|--|--|", *(f"|{job.replace(',', '|')}|" for job in JOBS)],
        ["name,kind,planned", *JOBS[:2], "Page 1 of 2,,", "NULL,NULL,#N/A", *JOBS[2:], "Printed 31/03/2025,,Page 2"],
        ["name,kind,planned", *JOBS, "NULL,NULL,90"],
        ["name,kind,planned", ",,-", *JOBS],
        ["name,kind,planned", *JOBS, "All,,90"],
        ["```", "name", "Ann", "Bo", "Cy", "Di", "```"],
        ["name,kind,planned", *JOBS[:2], "==========", *JOBS[2:]],
    ],
)
def test_rules_and_fences_are_no_jobs(tmp_path, lines):
    with pytest.warns(CaspWarning, match="Skipped|header"):
        table = read(tmp_path, *lines)
    assert (table.columns[0].strip(), names(table)) == ("name", ["Ann", "Bo", "Cy", "Di"])


@pytest.mark.parametrize(
    "units", [",,mmHg", "text,text,int", "-,-,kg/m2", "(name),(kind),[min]", "string,string,minutes"]
)
def test_a_row_of_units_is_no_job(tmp_path, units):
    with pytest.warns(CaspWarning, match="rows 1 and 2"):
        table = read(tmp_path, "name,kind,planned", units, *JOBS)
    assert (list(table), len(table)) == (["name", "kind", "planned"], 4)


def test_a_folded_group_is_left_out_with_the_others(tmp_path):
    with pytest.warns(CaspWarning, match="rows 2, 5 and 8 .* headings"):
        read(tmp_path, "name,kind,planned", "Room 1 (2),,45", *JOBS[:2], "Room 2 (2),,45", *JOBS[2:], "Room 3 (4),,100")
