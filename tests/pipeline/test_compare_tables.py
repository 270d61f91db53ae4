"""CI notices a table that has changed, and not one that differs by rounding."""

import pytest

from tools.compare_tables import differences

COMMITTED = "name,value,abs_error,standard error,error,errors\na,100,1e-15,1,1,0\n"


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("100", "100.00009", None),
        (",0\n", ",9e-10\n", None),
        ("1e-15,1,1", "3e-9,2,", None),
        ("100", "100.00011", "row 1, column 'value'"),
        (",0\n", ",2e-9\n", "column 'errors'"),
        ("100", "", "column 'value'"),
        ("100", "nan", "column 'value'"),
        ("100", "inf", "column 'value'"),
        ("\na,", "\nb,", "column 'name'"),
        ("value", "mean", "the header"),
        (",0\n", ",0\nb,1,1,1,1,1\n", "1 rows before and 2 now"),
    ],
)
def test_tables_agree_within_the_tolerance_outside_error_columns(tmp_path, old, new, complaint):
    for folder, text in {"old": COMMITTED, "new": COMMITTED.replace(old, new)}.items():
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "table.csv").write_text(text)
    found = list(differences(tmp_path / "old", tmp_path / "new"))
    assert [complaint in line for line in found] == ([True] if complaint else [])


def test_a_table_on_one_side_only_is_a_difference(tmp_path):
    for folder in ["old", "new"]:
        (tmp_path / folder).mkdir()
        (tmp_path / folder / f"{folder}.csv").write_text(COMMITTED)
    assert list(differences(tmp_path / "old", tmp_path / "new")) == [
        "old.csv: committed, but no longer made",
        "new.csv: made, but not committed",
    ]
