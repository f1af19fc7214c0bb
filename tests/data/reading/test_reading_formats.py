"""Archives, workbooks, Parquet and encodings."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

import jaxhmm as jh
from jaxhmm.data.reading import formats

pytestmark = pytest.mark.filterwarnings("ignore:No time was found")

TEXT = b"date,y\n2020-01-02,2.5\n2020-01-01,1.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="table", **options):
        (tmp_path / name).write_bytes(content)
        return jh.read_table(tmp_path / name, **options)

    return read


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def tarred(text):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("t.csv")
        member.size = len(text)
        archive.addfile(member, io.BytesIO(text))
    return content.getvalue()


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def edited(content, old, new):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return zipped({name: archive.read(name).replace(old, new) for name in archive.namelist()})


@pytest.mark.parametrize(
    ("name", "pack"),
    [
        ("t.csv.gz", gzip.compress),
        ("t.bz2", bz2.compress),
        ("t.XZ", lzma.compress),
        ("t.tar.gz", tarred),
        ("t.tgz", tarred),
        ("t.zip", lambda text: zipped({"d/": "", "d/t.csv": text})),
        ("t.zip", lambda text: zipped({"t.csv": text, "__MACOSX/._t.csv": "x", ".DS_Store": "x"})),
        ("t.zip", lambda text: zipped({"./t.csv": text, "README.txt": "x"})),
    ],
)
def test_packed_files_are_read_within_the_limit(read, name, pack, monkeypatch):
    assert read(pack(TEXT), name)["y"].tolist() == [1.5, 2.5]
    with pytest.raises(ValueError, match="not an intact"):
        read(pack(TEXT)[:-12], name)
    with pytest.raises(ValueError, match="If it is packed, end its name with"):
        read(pack(TEXT))
    monkeypatch.setattr(formats, "MAX_BYTES", 20_000)
    with pytest.raises(ValueError, match="the limit"):
        read(pack(TEXT * 1000), name)


def test_an_archive_of_several_tables_names_them(read):
    with pytest.raises(ValueError, match=r"a\.csv.*b\.csv.*Unpack it"):
        read(zipped({"a.csv": TEXT, "b.csv": TEXT}), "t.zip")


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_a_numeric_cell_is_never_parsed_as_text(read, options):
    content = workbook(["a", "b", "c"], [2.125, "0,5", "1.125"], [3.375, "1,5", 1.125])
    table = read(content, **options)
    assert table.to_dict("list") == {"a": [2.125, 3.375], "b": [0.5, 1.5], "c": [1125, 1.125]}


def test_numeric_cells_do_not_settle_the_decimal_mark_of_text(read):
    content = workbook(["a", "b"], [2.5, "1,125"], [3.5, "2,250"])
    with pytest.raises(ValueError, match="decimals or for thousands"):
        read(content)
    assert read(content, decimal=".")["b"].tolist() == [1125, 2250]
    assert read(content, decimal=",").to_dict("list") == {"a": [2.5, 3.5], "b": [1.125, 2.25]}


def test_a_workbook_with_broken_print_titles_is_read(read):
    name = (
        b'<definedNames><definedName name="_xlnm.Print_Titles" localSheetId="0">#N/A</definedName>'
    )
    sound = workbook(["y"], [1.5], [2.5])
    content = edited(sound, b"<definedNames />", name + b"</definedNames>")
    assert b"#N/A" in zipfile.ZipFile(io.BytesIO(content)).read("xl/workbook.xml")
    assert read(content)["y"].tolist() == [1.5, 2.5]


def test_an_old_xls_workbook_is_read(read):
    book, style = xlwt.Workbook(), xlwt.easyxf(num_format_str="D-MMM-YY")
    sheet, days = book.add_sheet("data"), pd.date_range("2020-02-28", periods=3)
    sheet.write(0, 0, "A title")
    sheet.write(2, 0, "date")
    sheet.write(2, 1, "y")
    for i, day in enumerate(days):
        sheet.write(3 + i, 0, day.to_pydatetime(), style)
        sheet.write(3 + i, 1, i + 0.125)
    book.save(content := io.BytesIO())
    assert read(content.getvalue())["y"].to_dict() == dict(
        zip(days, [0.125, 1.125, 2.125], strict=True)
    )


def test_an_error_in_a_lone_column_keeps_its_row(read):
    content = workbook(["y"], [1.5], ["#N/A"], [2.5], ["#DIV/0!"])
    assert read(content)["y"].isna().tolist() == [False, True, False, True]


def test_a_cell_in_the_far_corner_of_a_sheet_is_refused(read):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ1000000"] = 1
    book.save(content := io.BytesIO())
    with pytest.raises(ValueError, match="the limit"):
        read(content.getvalue())


def test_boolean_cells_are_numbers(read):
    assert read(workbook(["y", "on"], [1.5, True], [2.5, False]))["on"].tolist() == [1, 0]


def test_a_sheet_may_end_with_a_short_row(read):
    assert read(workbook(["a", "b"], [1.5, 2], [2.5, 3], [3.5]))["b"].isna().tolist() == [0, 0, 1]


def test_formulas_without_a_value(read):
    content = workbook(["a", "b"], [1.5, 3], [2.5, "=2*A3"])
    with pytest.warns(jh.DataWarning, match="Line 3 has a formula with no value in column 'b'"):
        read(content)
    assert read(edited(content, b"</f><v />", b"</f><v>5</v>"))["b"].tolist() == [3, 5]
    with pytest.raises(ValueError, match="Line 2 has a formula"):
        read(workbook(["a"], ["=1"], ["=2"]))
    assert len(read(workbook(["t", "y"], [1, 2.5], [2, 3.5], ["Total", "=SUM(B2:B3)"]))) == 2


@pytest.mark.parametrize("tag", [b"</sheetData>", b"</fonts>", b"</v>"])
def test_broken_xml(read, tag):
    with pytest.raises(ValueError, match="not an intact xlsx"):
        read(edited(workbook(["y"], [1], [2]), tag, b"<"))


@pytest.mark.parametrize("freq", ["Y", "Y-JUN", "Q", "Q-MAR", "W", "W-WED"])
def test_parquet_keeps_periods(read, freq):
    periods = pd.period_range("2001-02-03", periods=4, freq=freq, name="when")
    table = pd.DataFrame({"y": [0.5, 1.5, 2.5, 3.5]}, periods)
    pd.testing.assert_frame_equal(read(table[::-1].to_parquet()), table)


def test_broken_parquet(read):
    with pytest.raises(ValueError, match="not intact Parquet"):
        read(b"PAR1 cut short")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", "měsíc počet čas střední przepływ prędkość ilość dzień hőmérséklet Košice"),
        ("mac_roman", "température Größe año précipitations Höhe °C março nedbør"),
        ("cp949", "기온 값 강수량 종가"),
        ("cp932", "気温 値"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_another_code_page_is_never_misread_in_silence(read, encoding, names):
    for name in names.split():
        content = f"t,{name}\n1,2.5\n2,3.5\n".encode(encoding)
        with pytest.raises((jh.DataWarning, ValueError), match="Give its encoding="):
            read(content)
        assert read(content, encoding=encoding)[name].tolist() == [2.5, 3.5]


WESTERN = "température Größe año março precipitação nedbør città mètres coût µg/m³ °C € œuvre"
WESTERN += " ÉTÉ où fenêtre päivä días m²"


def test_western_text_is_read_and_its_first_accent_shown(read):
    for name in WESTERN.split():
        with pytest.warns(jh.DataWarning, match="Windows-1252.* on line 1"):
            assert list(read(f"t,{name}\n1,2.5\n2,3.5\n".encode("cp1252"))) == [name]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_needs_no_warning(read, encoding):
    for name in ["y", "€", "θ", "≥5", "°C", "měsíc", "気温", "العربية"]:
        assert list(read(f"t,{name}\n1,2.5\n2,3.5\n".encode(encoding))) == [name]
