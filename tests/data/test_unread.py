"""No numbers go unread in silence, and the advice of each refusal gives the right ones."""

import openpyxl
import pytest

import agemodels as am

pytestmark = pytest.mark.filterwarnings("error::agemodels.InputWarning")

FIRST, SECOND = [[1.5, 2], [3, 4]], [[5, 6], [7.5, 8]]
MATRICES = {
    "titles in the corner": "work,a,b\na,1.5,2\nb,3,4\n\nplay,a,b\na,5,6\nb,7.5,8\n",
    "titles above": "A survey\nwork\n,a,b\na,1.5,2\nb,3,4\nplay\n,a,b\na,5,6\nb,7.5,8\n",
    "years as titles": "2030\n,a,b\na,1.5,2\nb,3,4\n2031\n,a,b\na,5,6\nb,7.5,8\n",
    "one row of headings": ",a,b\nwork\na,1.5,2\nb,3,4\nplay\na,5,6\nb,7.5,8\n",
    "titles and no labels": "work\n1.5,2\n3,4\nplay\n5,6\n7.5,8\n",
    "an empty line": "1.5,2\n3,4\n\n5,6\n7.5,8\n",
    "comments": "# work\n1.5,2\n3,4\n# play\n5,6\n7.5,8\n",
    "numbers as labels": "age,0,20\n0,1.5,2\n20,3,4\nage,0,20\n0,5,6\n20,7.5,8\n",
    "side by side": "work,a,b,,play,a,b\na,1.5,2,,a,5,6\nb,3,4,,b,7.5,8\n",
    "side by side, bare": "1.5,2,,5,6\n3,4,,7.5,8\n",
    "pairs": "from,to,n\na,a,1.5\na,b,2\nb,a,3\nb,b,4\nfrom,to,n\na,a,5\na,b,6\nb,a,7.5\nb,b,8\n",
}
TABLES = {
    "titles": "work\nage,y\n0,1.5\n2,2\n\nplay\nage,y\n0,5\n3,6\n",
    "years as titles": "2030\nage,y\n0,1.5\n2,2\n2031\nage,y\n0,5\n3,6\n",
    "one row of headings": "age,y\nwork\n0,1.5\n2,2\nplay\n0,5\n3,6\n",
    "only the second is headed age": "day,y\n0,1.5\n2,2\nage,y\n0,5\n3,6\n",
    "an empty line": "age,y\n0,1.5\n2,2\n\n0,5\n3,6\n",
    "side by side": "Rates\nwork,,,play\nage,y,,age,y\n0,1.5,,0,5\n2,2,,3,6\n",
}


def rows_of(contact):
    return getattr(contact, "values", contact).tolist()


@pytest.mark.parametrize("form", MATRICES)
def test_two_matrices(saved, form):
    path = saved(MATRICES[form])
    with pytest.raises(ValueError, match=r"2 blocks.*block=0.*block=1") as error:
        am.read_contacts(path)
    assert [rows_of(am.read_contacts(path, block=k)) for k in (0, 1)] == [FIRST, SECOND]
    if "work" in MATRICES[form].replace("# work", ""):
        assert error.match("'work'.*'play'")
        assert rows_of(am.read_contacts(path, block="work")) == FIRST


@pytest.mark.parametrize("column", [None, "y"])
@pytest.mark.parametrize("form", TABLES)
def test_two_tables(saved, form, column):
    path = saved(TABLES[form])
    with pytest.raises(ValueError, match=r"2 blocks.*block=0.*block=1"):
        am.Table.read(path, column)
    assert am.Table.read(path, column, block=0) == am.Table([0, 2], [1.5, 2])
    assert am.Table.read(path, column, block=1) == am.Table([0, 3], [5, 6])
    with pytest.raises(ValueError, match="unknown block 2"):
        am.Table.read(path, block=2)


def test_a_position_beyond_an_empty_column(saved):
    path = saved("age,y,z,,age,y,z\n0,1,2,,0,3,4\n1,5,6,,2,7,8\n")
    with pytest.warns(am.InputWarning, match="position 5 is the column 'z'.*block=1"):
        assert am.Table.read(path, 5) == am.Table.read(path, "z", block=1)
    path = saved("age,y,age,y\n0,1,0,3\n1,5,2,7\n")
    with pytest.raises(ValueError, match=r"position of one instead: \[1, 3\]"):
        am.Table.read(path, "y")
    assert am.Table.read(path, 3) == am.Table([0, 2], [3, 7])


def test_one_number_below_a_matrix_is_not_the_matrix(saved):
    path = saved(",a,b\na,1.5,2\nb,3,4\nSample\nn,500\n")
    with pytest.raises(ValueError, match="square.*skip="):
        am.read_contacts(path)
    assert rows_of(am.read_contacts(path, skip=5)) == FIRST


def test_where_reaches_across_repeated_headings(saved):
    path = saved("year,age,y\n2030,0,1\n2030,1,2\nyear,age,y\n2031.0,0,3\n2031.0,1,4\n")
    assert am.Table.read(path, where={"year": 2031}).values == (3, 4)


@pytest.mark.parametrize(
    ("heading", "years"),
    [
        ("Time,AgeStart,Value", (2030, 2040)),
        ("Jahr,Alter,Wert", (2030, 2040)),
        ("Period,x,Value", ("2030-2035", "2035-2040")),
    ],
)
def test_calendar_years_are_not_the_ages(saved, advice, heading, years):
    path = saved(heading + "".join(f"\n{year},{a},{a / 100}" for year in years for a in (15, 16)))
    with pytest.raises(ValueError, match="several tables") as error:
        am.Table.read(path)
    assert am.Table.read(path, **advice(error.value, "where")) == am.Table([15, 16], [0.15, 0.16])


@pytest.mark.parametrize(
    "text",
    [
        "age,y\n0,1\n2,..\n4,3\n6,\n",
        "age,y\n0,1\nNot stated,7\n4,3\nMean,2\n",
        "age,y\n0,1\n4,3\n1. Provisional\n",
    ],
)
def test_rows_that_cannot_be_read_can_be_skipped(saved, advice, text):
    with pytest.raises(ValueError, match="line") as error:
        am.Table.read(saved(text))
    assert am.Table.read(saved(text), **advice(error.value, "skip")) == am.Table([0, 4], [1, 3])


def test_a_mistyped_band_is_not_to_be_skipped(saved):
    with pytest.raises(ValueError, match=r"Write it as 5, 5-9 or 85\+\.$"):
        am.Table.read(saved("age,y\n0-4,1\n5-q,2\n10-14,3\n"))


def test_the_first_row_of_a_life_table_is_not_to_be_skipped(saved):
    with pytest.raises(ValueError, match=r"Correct it\.$"):
        am.Table.read(saved("age,mx\n0,n/a\n1,0.1\n2,0.2\n"), kind="death rate")


def test_a_block_of_an_empty_file(saved):
    with pytest.raises(ValueError, match="no table of numbers"):
        am.read_contacts(saved(""), block=1)


def test_a_skipped_count_is_nobody(saved):
    table = am.Table.read(saved("age,n\n0-4,10\n5-9,x\n10-14,30\n"), counts=True, skip=[3])
    assert table([1, 6, 11]).tolist() == [2, 0, 6]


def test_formulas_with_no_stored_values(tmp_path):
    def book(*last):
        book = openpyxl.Workbook()
        for row in (["=TODAY()"], ["age", "y", "z"], [0, 1, "=B3"], [1, 2, "=B4"], last):
            book.active.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    table = am.Table([0, 1], [1, 2])
    assert am.Table.read(book("Total", "=SUM(B3:B4)")) == table
    for age in ("=A4+1", 2, "older"):
        path = book(age, "=2*B4")
        with pytest.raises(ValueError, match="line 5.*no stored value"):
            am.Table.read(path)
        assert am.Table.read(path, skip=5) == table


def pairs(headings):
    return f"{headings},n\na,a,1.5\na,b,2\nb,a,3\nb,b,4\n"


@pytest.mark.parametrize(
    "headings",
    ["age_to,age_from", "to,from", "ContactAge,Age", "cnt_age,part_age", "contact.to,contact.from"],
)
def test_headings_that_put_the_contact_first(saved, advice, headings):
    path = saved(pairs(headings))
    with pytest.warns(am.InputWarning, match="by the headings") as caught:
        assert rows_of(am.read_contacts(path).T) == FIRST
    assert rows_of(am.read_contacts(path, **advice(caught[0].message, "person")).T) == FIRST
    assert rows_of(am.read_contacts(path, person=0)) == FIRST


@pytest.mark.parametrize(
    "headings", ["age_from,age_to", "colleague,other", "contactor,contactee", "contact_from,age_to"]
)
def test_headings_that_leave_the_order(saved, headings):
    assert rows_of(am.read_contacts(saved(pairs(headings)))) == FIRST
