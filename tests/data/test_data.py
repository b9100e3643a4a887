"""Files as people save them give the numbers of the clean file, or an error that says why not."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from internals import limit_unpacked_bytes

import agemodels as am

pytestmark = pytest.mark.filterwarnings("error::agemodels.InputWarning")

CLEAN = "age,rate\n0,0.0125\n1,0.5\n5,1234.5\n"
RATE = am.Table([0, 1, 5], [0.0125, 0.5, 1234.5])
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
MATRIX = [[2.5, 1.25], [0.75, 6.0]]


def workbook(folder, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


SAME_TABLE = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Mortalité – été\n" + SEMICOLONS.replace("age", "âge")).encode("cp1252"),
    "another code page": CLEAN.replace("age", "возраст").encode("cp1251"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "no header": CLEAN.partition("\n")[2],
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234", "1.234"),
    "thousands by spaces": SEMICOLONS.replace("1234", "1\u202f234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Deaths, England, 2020\n\n" + CLEAN,
    "comments": "# by age, 0, 1\n" + CLEAN,
    "year as heading": CLEAN.replace("age,rate", "day,2020"),
    "empty rows": CLEAN.replace("\n", "\n,\n\n"),
    "stray spaces": CLEAN.replace(",", " ,\u00a0").replace("\n", " ,\n"),
    "footer": CLEAN + "Total,1235\nSource: a survey, 2020\nRounded, as usual\n",
    "percent": CLEAN.replace("0.5", "50%"),
    "open band": CLEAN.replace("\n5,", "\n5+,"),
    "row numbers": ",age,rate\n0,0,0.0125\n1,1,0.5\n2,5,1234.5\n",
    "row numbers before days": ",day,rate\n0,0,0.0125\n1,1,0.5\n2,5,1234.5\n",
    "row numbers of a selection": "Unnamed: 0,t,rate\n7,0,0.0125\n9,1,0.5\n12,5,1234.5\n",
    "write.table": '"age" "rate"\n"1" 0 0.0125\n"2" 1 0.5\n"3" 5 1234.5\n',
    "write.table with commas": '"day","rate"\n"1",0,0.0125\n"2",1,0.5\n"3",5,1234.5\n',
    "write.table unquoted": "day\trate\n1\t0\t0.0125\n2\t1\t0.5\n3\t5\t1234.5\n",
    "a label column first": "place,day,rate\nA,0,0.0125\nA,1,0.5\nA,5,1234.5\n",
    "units under days": CLEAN.replace("age,rate", "day,rate\ndays,per day"),
    "notes": "age,rate,note\n0,0.0125,\n1,0.5,2019\n5,1234.5,revised\n",
    "total first": CLEAN.replace("rate\n", "rate\nAll ages,1235\n"),
    "ages with a unit": "since,rate\n0 days,0.0125\n1 day,0.5\nday 5,1234.5\n",
    "values first": "rate,band\n0.0125,0\n0.5,1\n1234.5,5+\n",
    "swapped, with units": "rate,Age\nper day,days\n0.5,1\n0.0125,0\n1234.5,5\n",
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_table_as_people_save_it(saved, form):
    assert am.Table.read(saved(SAME_TABLE[form])) == RATE


@pytest.mark.parametrize(
    "bands",
    [
        ["0", "1-4", "5-9", "10+"],
        ["<1", "1–4", "5 to 9", "10 and over"],
        ["0-1", "1-5", "5-10", "≥10"],
        ["[0,1)", "[1,5)", "[5, 10)", "[10,Inf)"],
        ["Under 1 year", "1-4 years", "Aged 5-9", "10 years or more"],
    ],
)
def test_bands_are_steps(saved, bands):
    table = am.Table.read(saved("".join(f"{band};{k}\n" for k, band in enumerate(bands, 1))))
    assert table([0, 0.99, 1, 4.99, 5, 9.99, 10, 200]).tolist() == [1, 1, 2, 2, 3, 3, 4, 4]


def test_nothing_happens_outside_the_bands(saved):
    fertility = am.Table.read(saved("age,births\n15-19,0.02\n20-24,0.1\n"))
    assert fertility([0, 14.9, 15, 24.9, 25, 90]).tolist() == [0, 0, 0.02, 0.1, 0, 0]


def test_counts_become_a_density(saved):
    path = saved("age,people\n0-4,500\n5-14,2000\n15+,170\n")
    assert am.Table.read(path, counts=True, oldest=100)([2, 7, 99, 100]).tolist() == [
        100,
        200,
        2,
        0,
    ]
    with pytest.raises(ValueError, match="line 4.*oldest="):
        am.Table.read(path, counts=True)
    with pytest.raises(ValueError, match="above its first age"):
        am.Table.read(path, oldest=10)


def test_choosing_a_column(saved):
    path = saved("age,men,women\n0,1,2\n5,3,4\n")
    assert am.Table.read(path, "women").values == am.Table.read(path, 2).values == (2, 4)
    with pytest.raises(ValueError, match="column=.*'men', 'women'"):
        am.Table.read(path)
    with pytest.raises(ValueError, match="Did you mean 'women'"):
        am.Table.read(path, "woman")


@pytest.mark.parametrize("text", ['0,"1,234"\n5,7\n', "0\t1,234\n5\t7\n", "0;1.234\n5;7\n"])
def test_a_mark_that_may_be_decimal_or_thousands(saved, text):
    with pytest.raises(ValueError, match="ambiguous.*decimal="):
        am.Table.read(saved(text))
    assert {am.Table.read(saved(text), decimal=mark)(0) for mark in ".,"} == {1.234, 1234}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no table of numbers"),
        ("age,rate\n", "no table of numbers"),
        ("Total,5\n", "no table of numbers"),
        ("a,1\nb,2\n", "no ages"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not plain text"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as xlsx"),
        (b"PK\x03\x04 broken", "cannot be read as xlsx"),
        ("age,rate\n0,\n1,2\n", "line 2: a value is missing"),
        ("age,rate\n0,1\n1,2\n2\n", "line 4: a value is missing"),
        ("0,n/a\n1,2\n", "line 1: 'n/a' is not a number"),
        ("0,1\n1,−2\n", "line 2: a value is negative"),
        ("0,1\n1,1e999\n", "line 2: a value is infinite"),
        ("O,1\n1,2\n2,3\n", "line 1: 'O' is not an age"),
        ("day,rate\n,1\n1,2\n", "line 2: '' is not an age"),
        ("0,1\n-1,2\n", "line 2: '-1' is not an age"),
        ("age,rate\n0,1\n0,2\n", "line 3.*repeats"),
        ("0.5,0\n0.2,1\n", "line 2.*ages in the first column"),
        ("0-4 weeks,1\n5-9 months,2\n", "line 2.*mix weeks and months"),
        ("date,rt\n2031-01-01,2\n2031-01-11,1\n", "line 2.*is a date.*timedelta64"),
        ("0,0.5,0.25,0.25\n", "lies in a row"),
        ("day,0,1,2,3\nrate,5,4,3,2\n", "lies in a row"),
        ("1,2,3,4\n0.5,0.1,0.2,0.3\n", "lies in a row"),
        ("age,rate\n0,0,5\n1,0,7\n", "line 2.*more columns than headings"),
        ("0;0,5\n1;0.7\n", "different decimal marks"),
        ("0-4,1\n05-Sep,2\n", "line 2.*is a date"),
        ("0-4,1\n10-14,2\n", "line 2.*gap or overlap"),
        ("0-4,1\n5-9,2\n9-14,3\n", "line 3.*gap or overlap"),
        ('0,1,"a\n1,2,b\n2,3,c\n', "quotation mark"),
    ],
)
def test_bad_table_is_refused_with_its_cause(saved, text, message):
    with pytest.raises(ValueError, match=f"data.csv.*{message}"):
        am.Table.read(saved(text))


def test_workbook(tmp_path):
    rows = [["Rates"], [], ["age", "rate"], [0, 0.0125], [1, "0.5"], [5, 1234.5]]
    assert am.Table.read(workbook(tmp_path, notes=[["Read me"]], rates=rows)) == RATE
    path = workbook(tmp_path, rates=rows, contacts=MATRIX)
    assert am.Table.read(path, sheet=0) == RATE
    assert am.read_contacts(path, sheet="contacts").tolist() == MATRIX
    with pytest.raises(ValueError, match="sheet=.*'rates', 'contacts'"):
        am.Table.read(path)
    with pytest.raises(ValueError, match="Did you mean 'rates'"):
        am.Table.read(path, sheet="rate")


def test_workbook_with_a_date_or_a_failed_formula(tmp_path):
    with pytest.raises(ValueError, match="line 2.*is a date"):
        am.Table.read(workbook(tmp_path, a=[["0-4", 1], [datetime.date(2020, 9, 5), 2]]))
    with pytest.raises(ValueError, match="line 2.*not a number"):
        am.Table.read(workbook(tmp_path, a=[[0, 1], [1, "#DIV/0!"]]))


@pytest.mark.parametrize("read", [am.Table.read, am.read_contacts])
def test_large_file_is_refused(tmp_path, read):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(50_000_001)
    with pytest.raises(ValueError, match="limit of 50 MB"):
        read(tmp_path / "large.csv")


def test_workbook_that_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    limit_unpacked_bytes(monkeypatch, 1000)
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 1001)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        am.Table.read(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("2.5,1.25\n0.75,6\n", None),
        ("Contacts a day\n\n2,5;1,25\n0,75;6\n", None),
        ("0,1\n2.5,1.25\n0.75,6\n", None),
        (",0,1\n0,2.5,1.25\n1,0.75,6\n", None),
        (",1,0\n0,1.25,2.5\n1,6,0.75\n", None),
        ("V1,V2\n2.5,1.25\n0.75,6\n", None),
        (",a,b\na,2.5,1.25\nb,0.75,6\n", ["a", "b"]),
        ("Survey, 2020\nfrom,B,A\na,1.25,2.5\nb,6,0.75\nTotal,7.25,3.25\n", ["a", "b"]),
        ("a,b\n2.5,1.25\n0.75,6\n", ["a", "b"]),
        ("a,2.5,1.25\nb,0.75,6\n", ["a", "b"]),
        (",a,b\n0,2.5,1.25\n1,0.75,6\n", ["a", "b"]),
        ('"","a","b"\n"1",2.5,1.25\n"2",0.75,6\n', ["a", "b"]),
        (",group,a,b\n0,a,2.5,1.25\n1,b,0.75,6\n", ["a", "b"]),
        ("a,b,group\n2.5,1.25,a\n0.75,6,b\n", ["a", "b"]),
        ("group,a,b,notes\na,2.5,1.25,checked\nb,0.75,6,\n", ["a", "b"]),
        ("group,a,b\n,(per day),(per day)\na,2.5,1.25\nb,0.75,6\n", ["a", "b"]),
        (",a,b,All\na,2.5,1.25,3.75\nb,0.75,6,6.75\nAll,3.25,7.25,10.5\n", ["a", "b"]),
        (",0,20,Sum\n0,2.5,1.25,3.75\n20,0.75,6,6.75\nSum,3.25,7.25,10.5\n", ["0", "20"]),
        ("from,to,n\na,a,2.5\na,b,1.25\nb,a,0.75\nb,b,6\n", ["a", "b"]),
        (",from,to,n\n0,a,a,2.5\n1,b,a,0.75\n2,a,b,1.25\n3,b,b,6\n", ["a", "b"]),
        ("age,contact_age,n\n0,0,2.5\n5,0,0.75\n0,5,1.25\n5,5,6\n", ["0", "5"]),
        ('"a" "b"\n"a" 2.5 1.25\n"b" 0.75 6\n', ["a", "b"]),
        ("age,0,20\n0,2.5,1.25\n20,0.75,6\n", ["0", "20"]),
        (",0,1+\n0,2.5,1.25\n1+,0.75,6\n", ["0", "1+"]),
        (",X0.4,X5.\n0-4,2.5,1.25\n5+,0.75,6\n", ["0-4", "5+"]),
        (";bébé;âgé\nbébé;2,5;1,25\nâgé;0,75;6\n".encode("cp1252"), ["bébé", "âgé"]),
    ],
)
def test_contacts_with_and_without_labels(saved, text, labels):
    contact = am.read_contacts(saved(text))
    assert np.asarray(contact).tolist() == MATRIX
    if labels is None:
        assert isinstance(contact, np.ndarray)
    else:
        assert list(contact.index) == list(contact.columns) == labels


def test_labels_in_another_code_page(saved):
    path = saved("дети,взрослые\n2.5,1.25\n0.75,6\n".encode("cp1251"))
    assert list(am.read_contacts(path, encoding="cp1251").index) == ["дети", "взрослые"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5,6\n", "square.*2 rows of 3"),
        ("1,2\n3,4\n5,6\n", "square.*3 rows of 2"),
        (",a,b\na,1,2\n", "square"),
        ("1,2\n3,-4\n", "line 2.*negative"),
        ("1,2\n3\n", "line 2.*missing"),
        ("1,NA\n3,4\n", "line 1: 'NA' is not a number"),
        ("1,2\n3,NA\n", "line 2: 'NA' is not a number"),
        ("NA,2,3\n4,5,6\n7,8,9\n", "line 1: 'NA' is not a number"),
        (",a,b\na,1,2\nc,3,4\n", "labels of the rows.*differ"),
        ("from,to,n\na,a,1\na,b,2\nb,a,3\n", "pair .'b', 'b'. is missing"),
        ("from,to,n\na,a,NA\na,b,2\nb,a,3\nb,b,4\n", "line 2: 'NA' is not a number"),
        ("from,to,n\nA,a,1\na,b,2\nb,a,3\nb,b,4\n", "pair .'A', 'A'. is missing.*misspelt"),
        (",a,a\na,1,2\na,3,4\n", "duplicate.*'a'"),
    ],
)
def test_bad_contacts_are_refused_with_their_cause(saved, text, message):
    with pytest.raises(ValueError, match=message):
        am.read_contacts(saved(text))


def test_reciprocity_catches_a_transposed_matrix():
    sizes = pd.Series({"a": 100.0, "b": 300.0, "c": 50.0})
    meetings = np.array([[500, 300, 60], [300, 900, 90], [60, 90, 40]])
    contact = pd.DataFrame(meetings, sizes.index, sizes.index).div(sizes, axis=0)
    assert am.check_reciprocity(contact, sizes[::-1]) < 1e-15
    with pytest.raises(ValueError, match="transposed.*contact.T"):
        am.check_reciprocity(contact.T, sizes)
    with pytest.raises(ValueError, match="2 entries for 3 groups"):
        am.check_reciprocity(contact, [1, 2])


def test_imbalance_and_its_tolerance():
    assert am.check_reciprocity([[9, 3], [2, 9]], [7, 7]) == pytest.approx((3 - 2) / (3 + 2))
    with pytest.raises(ValueError, match="not reciprocal"):
        am.check_reciprocity([[9, 3], [2, 9]], [7, 7], tolerance=0.1)
