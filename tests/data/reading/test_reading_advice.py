"""Whatever a message advises gives the right table."""

import ast
import inspect
import io
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxhmm as jh
from jaxhmm.data import reading

OPTION = rf"\b({'|'.join(inspect.signature(jh.read_table).parameters)})="
ADVICE = re.compile(OPTION + r"(\[.*?\]|\{.*?\}|'.*?'|True|False|-?\d+(?:\.\d+)?)?")
EXPRESSION = re.compile(r"table\.iloc\S* \S*(?=\.$)")
NAN = np.nan


class Case(NamedTuple):
    """`knows` is what only the user can: which of several choices is true, or a value to fill in."""

    content: str | bytes
    right: dict
    knows: dict | None = None
    first: dict | None = None


def two_sheets():
    with pd.ExcelWriter(content := io.BytesIO()) as book:
        for name, values in {"old": [1, 2], "new": [3, 4]}.items():
            pd.DataFrame({"y": values}).to_excel(book, sheet_name=name, index=False)
    return content.getvalue()


def two_blocks():
    names = [f"W{i}" for i in range(6)] + [f"Share {i + 1}" for i in range(6)]
    values = np.outer([1, 2], np.repeat([10, 0.25], 6))
    return pd.DataFrame(values, pd.Index(["A", "B"], name="item"), names).to_csv()


def dated(*rows):
    return "".join(f"\n2020-01-{13 + i},{row}" for i, row in enumerate(rows))


CASES = [
    Case("d,shop" + dated(1, 2, 3, "007", "A4"), {"shop": ["1", "2", "3", "007", "A4"]}),
    Case("d,y\n01/03/2024,1\n02/01/2024,2", {"y": [2, 1]}, {"dayfirst": True}),
    Case("d,y\n01/03/2024,1\n02/01/2024,2", {"y": [1, 2]}, {"dayfirst": False}),
    Case("d,y\nCode:,5\n2/1/1990,2\n1/1/1990,1", {"y": [1, 2]}, {"dayfirst": False}),
    Case("t;y\n1;1.234\n2;2.500", {"y": [1234, 2500]}, {"decimal": ","}),
    Case("t;y\n1;1.234\n2;2.500", {"y": [1.234, 2.5]}, {"decimal": "."}),
    Case("t;y\n1;1,5\n2;2,25", {"y": [1.5, 2.25]}, first={"decimal": "."}),
    Case("1,5\n7,25\n3,5", {0: [1.5, 7.25, 3.5]}, {"separator": ";"}),
    Case("1,5\n7,25\n3,5", {0: [1, 7, 3], 1: [5, 25, 5]}, {"separator": ","}),
    Case(
        "x;y\n1,5;2\n2,5;3,5\n3,5;4",
        {"x": [1.5, 2.5, 3.5], "y": [2, 3.5, 4]},
        {"separator": ";"},
        {"separator": ","},
    ),
    Case("a b\n1 2 3 4\n5 6 7 8", {0: [1, 5], 1: [2, 6], 2: [3, 7], 3: [4, 8]}),
    Case("d,y" + dated("Ice", 1, 2, 3, "Dry"), {"y": [NAN, 1, 2, 3, NAN]}),
    Case(
        "d,y" + dated("Ice", 1, 2, 3, "Dry"), {"y": [NAN, 1, 2, 3, NAN]}, first={"missing": "Ice"}
    ),
    Case("d,y" + dated(*["Ice"] * 5, 1, 2, 3, 4), {"y": [NAN] * 5 + [1, 2, 3, 4]}),
    Case("d,y" + dated("Ice", 1, 2, 3, -999), {"y": [NAN, 1, 2, 3, NAN]}),
    Case("d,y" + dated(1, 2, 3, -99999.99), {"y": [1, 2, 3, NAN]}),
    Case("tick,y\n3,3.5\n2,2.5\n1,1.5", {"y": [1.5, 2.5, 3.5]}, {"time": "tick"}),
    Case(
        "P,3,4,5,6,7,8\nQ,4,5,6,7,8,9", {0: ["P", "Q"], **{i: [i + 2, i + 3] for i in range(1, 7)}}
    ),
    Case("a,b\n1.5,2\n0.5,1", {"a": [1.5, 0.5], "b": [2, 1]}),
    Case("obs_date,y\n2020003,3\n2020002,2\n2020001,1", {"y": [1, 2, 3]}),
    Case("a,a\n1,2\n3,4", {0: [1, 3], 1: [2, 4]}),
    Case("air temp wind speed\n1.5 2\n3.5 4", {0: [1.5, 3.5], 1: [2, 4]}),
    Case("when,a,b\nlocal,dry,wet" + dated("1,2", "3,4"), {"a": [1, 3], "b": [2, 4]}),
    Case("d,y" + dated(1, 2) + "\n\nYearly\nyear,z\n2020,4\n2019,3", {"z": [3, 4]}),
    Case("t,měsíc\n1,2\n2,3".encode("cp1250"), {"měsíc": [2, 3]}, {"encoding": "cp1250"}),
    Case("t,Höhe\n1,2\n2,3".encode("mac_roman"), {"Höhe": [2, 3]}, {"encoding": "mac_roman"}),
    Case("t,기온\n1,2\n2,3".encode("cp949"), {"기온": [2, 3]}, {"encoding": "cp949"}),
    Case("é\n1\n2".encode("cp1252"), {"é": [1, 2]}, {"encoding": "cp1252"}, {"encoding": "ascii"}),
    Case("y\n1\n2".encode("utf-32-be"), {"y": [1, 2]}, {"encoding": "utf-32-be"}),
    Case(
        "t,茅猫脿\n1,2\n2,3".encode("gbk") + b"\n#\x81\x40",
        {"茅猫脿": [2, 3]},
        {"encoding": "gbk"},
    ),
    Case("d,h" + dated(0, 0, "a", 0, 0), {"h": ["0", "0", "a", "0", "0"]}),
    Case("d,h" + dated(0, 1, "a", 0, 1), {"h": ["0", "1", "a", "0", "1"]}, {"text": "h"}),
    Case("d,h" + dated(0, 1, "a", 0, 1), {"h": [0, 1, NAN, 0, 1]}, {"missing": "a"}),
    Case("shop,d\n1,2020-01-13\n2,2020-01-14\n#3,2020-01-15", {"shop": ["1", "2", "#3"]}),
    # A mark in one column may be a value in the next.
    Case(
        "d,y,h" + dated("1.5,0", "Ice,0", "2.5,b", "3.5,0"),
        {"y": [1.5, NAN, 2.5, 3.5], "h": ["0", "0", "b", "0"]},
    ),
    Case(
        "d,y,sex" + dated("1.5,F", "M,F", "2.5,M", "3.5,M"),
        {"y": [1.5, NAN, 2.5, 3.5], "sex": ["F", "F", "M", "M"]},
    ),
    Case(
        "d,wave,wind" + dated("99,80", "99,99", "1.5,120", "99,300", "99,20"),
        {"wave": [NAN, NAN, 1.5, NAN, NAN], "wind": [80, 99, 120, 300, 20]},
    ),
    Case(
        "d,wave,from" + dated("99.0,999", "1.5,10", "99.0,350", "99.0,999", "1.5,5", "2.5,355"),
        {"wave": [NAN, 1.5, NAN, NAN, 1.5, 2.5], "from": [NAN, 10, 350, NAN, 5, 355]},
    ),
    # The mark is also the name of the month, and the last columns hold nothing else.
    *(
        Case(
            f"{mark}YY MM DD wind sea tide\n"
            + "".join(f"2020 01 1{i} {wind} MM MM\n" for i, wind in enumerate([2.5, "MM", 3, 4])),
            {"wind": [2.5, NAN, 3, 4]},
        )
        for mark in ("#", "")
    ),
    *(
        Case(two_blocks(), {"A": [first] * 6, "B": [2 * first] * 6}, {"time": name})
        for name, first in [("W0", 10), ("Share 1", 0.25)]
    ),
    Case(two_sheets(), {"y": [3, 4]}, {"sheet": "new"}),
    Case("Year,Q1,Q2,Q3,Q4,All\n2001,5,6,7,8,26\n2000,1,2,3,4,10", {0: list(range(1, 9))}),
    Case("age,2001,2002,2003\n10,1,2,3\n20,4,5,6", {0: [1, 2, 3], 1: [4, 5, 6]}),
]


def follow(case, path):
    """The table that the advice leads to, and the messages on the way."""
    path.write_bytes(case.content.encode() if isinstance(case.content, str) else case.content)
    options, messages = dict(case.first or {}), []
    while len(messages) < 4:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                table = jh.read_table(path, **options)
            except ValueError as error:
                messages.append(str(error))
            else:
                # What is only said to be left out or turned needs no answer.
                said = ["They were left out"] + ["read as a series"] * ("time" in options)
                caught = [w for w in caught if not any(each in str(w.message) for each in said)]
                if not caught:
                    return table, messages
                messages.append(str(caught[0].message))
                if expression := EXPRESSION.search(messages[-1]):
                    return pd.DataFrame(eval(expression[0], {"table": table})), messages
        offered = ADVICE.findall(messages[-1])
        assert offered, messages[-1]
        name = next((n for n, _ in offered if n in (case.knows or {})), offered[0][0])
        values = [ast.literal_eval(value) for _, value in offered if value]
        if name in (case.knows or {}):
            options[name] = case.knows[name]
            assert options[name] in values or values in ([], [False])
        else:
            (options[name],) = values
    pytest.fail(f"The advice leads nowhere: {messages}")


@pytest.mark.parametrize("case", CASES, ids=lambda case: ascii(case.content)[:24])
def test_advice_gives_the_right_table(case, tmp_path):
    table, messages = follow(case, tmp_path / "table")
    assert messages
    assert list(table) == list(case.right)
    for name, values in case.right.items():
        if values is not None:
            assert_array_equal(table[name].tolist(), values)


def test_every_piece_of_advice_is_followed_above(tmp_path):
    seen = " ".join(text for case in CASES for text in follow(case, tmp_path / "table")[1])
    pieces = [
        node.value
        for path in Path(reading.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
        if re.search(rf"{OPTION}|table\.iloc", node.value)
    ]
    assert len(pieces) > 15
    assert [piece for piece in pieces if piece not in seen] == []


@pytest.mark.parametrize(
    "text",
    [
        "d,y\n2020-01-03,3\n,2\n2020-01-01,1",
        "d,y\n2020-01-01,1\n2020-01-02,2\nSubtotal,3\n2020-01-03,3",
        "d,y\n202001,1\n202002,2\nSubtotal,3\n202003,3",
        "d,y\n2020-01-01,1\n,2\n2020-01-03,3",
        "d,y\n2020-01-01,1\n2020-02-30,2",
        "a,b\n1.5,2\nMoved\n3.5,4",
        "t;y\n1;1,5\n2;2.25",
        "t,y\n1,1\n2,<0.5\n3,2",
    ],
)
def test_no_option_is_named_where_it_would_give_a_wrong_table(text, tmp_path):
    (tmp_path / "table").write_text(text)
    with pytest.raises(ValueError, match=r"Line \d") as error:
        jh.read_table(tmp_path / "table")
    assert not ADVICE.search(str(error.value))
