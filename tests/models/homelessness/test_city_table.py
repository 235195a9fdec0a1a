"""A user's own city."""

import csv
from pathlib import Path

import openpyxl
import pytest

from estimation import Infeasible, InputError
from homelessness import moments
from homelessness.city_table import CELLS, INCOMES, RENTS

TEMPLATE = Path(__file__).parents[3] / "experiments" / "homelessness" / "own_city.csv"
SAN_FRANCISCO = {row["quantity"]: float(row["value"]) for row in csv.DictReader(TEMPLATE.read_text().splitlines())}
SAN_DIEGO = {
    **dict(zip(INCOMES + RENTS, [7219, 13819, 21886, 31214, 56126, 4666, 6238, 7477, 10145], strict=True)),
    **{"households": 409825, "homeless": 7098, "demolition_rate": 0.017, "land": 591500},
}


@pytest.fixture
def table(tmp_path):
    def write(city, **changes):
        rows = [f"{name},{value}" for name, value in (city | changes).items() if value is not None]
        (tmp_path / "my city.csv").write_text("\n".join(["quantity,value", *rows]))
        return str(tmp_path / "my city.csv")

    return write


def test_the_template_is_san_francisco():
    assert moments({}, TEMPLATE) == pytest.approx(moments({}), rel=1e-3)  # Table 1's rows are quintiles to rounding


def test_totals_alone_get_the_stand_in(table):
    assert moments({"sorting_exponent": 0.5}, table(SAN_DIEGO)) == moments({"sorting_exponent": 0.5}, "san_diego")


def test_totals_can_be_left_to_the_cells(table):
    assert moments({}, table(SAN_FRANCISCO, households=None, homeless=None)) == moments({}, TEMPLATE)


def test_income_groups_keep_the_sizes_that_the_cells_give_them(table):
    m = moments({}, table(SAN_FRANCISCO, households=None, homeless=None, households_1_0=40_000), baseline="exact")
    assert m["base_homeless"] == pytest.approx(40_000 + 867 + 260 + 69 + 17)


def test_the_currency_does_not_change_who_is_homeless(table):
    dollars = moments({}, table(SAN_DIEGO))
    for rate in (0.001, 150, 20_000):
        other = moments({}, table(SAN_DIEGO, **{name: rate * SAN_DIEGO[name] for name in INCOMES + RENTS}))
        assert other["targeted_homeless_change"] == pytest.approx(dollars["targeted_homeless_change"], rel=1e-7)
        assert other["targeted_subsidy"] == pytest.approx(rate * dollars["targeted_subsidy"], rel=1e-7)


def test_a_workbook_and_a_european_export_read_alike(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Quantity", "Value"), *reversed(SAN_DIEGO.items())]:
        book.active.append(row)
    book.save(tmp_path / "city.xlsx")
    lines = ["quantity;value", *(f"{name};{value}".replace(".", ",") for name, value in SAN_DIEGO.items())]
    (tmp_path / "city.csv").write_text("\r\n".join(lines), encoding="utf-16")
    for name in ("city.xlsx", "city.csv"):
        assert moments({}, tmp_path / name) == pytest.approx(moments({}, "san_diego"))


def test_an_edit_to_the_file_is_noticed(table):
    before = moments({}, table(SAN_DIEGO), baseline="exact")
    after = moments({}, table(SAN_DIEGO, rent_1=4777), baseline="exact")
    assert (before["base_rent_1"], after["base_rent_1"]) == pytest.approx((4666, 4777))


@pytest.mark.parametrize(
    ("city", "changes", "message"),
    [
        (SAN_DIEGO, {"rent_3": None}, "no row for rent_3"),
        (SAN_DIEGO, {"lands": 1}, "line 15: .*Did you mean 'land'"),
        (SAN_DIEGO, {"Land": 1}, "line 15: land is given twice"),
        (SAN_DIEGO, {"income_2": "n/a"}, "line 3"),
        (SAN_DIEGO, {"income_2": -1}, "line 3: .*positive"),
        (SAN_DIEGO, {"homeless": 0}, "positive"),
        (SAN_DIEGO, {"rent_2": 4000}, "line 8: rent_2 is not above rent_1"),
        (SAN_DIEGO, {"demolition_rate": 1.7}, "write 0.017"),
        (SAN_DIEGO, {"land": 188774}, "leaves none vacant"),
        (SAN_DIEGO, {"homeless": 100_000}, "poorest fifth"),
        (SAN_FRANCISCO, {"households_1_4": None}, "no row for households_1_4. Give all 25"),
        (SAN_FRANCISCO, {"homeless": 23068}, "cells add up to 17,344"),
        (SAN_FRANCISCO, dict.fromkeys(CELLS[4::5], 0), "households_1_4 to households_5_4 are all 0"),
        (SAN_FRANCISCO, dict.fromkeys(CELLS[-5:-1], 0), "quintile 5 needs"),
    ],
)
def test_a_bad_table_is_refused_with_its_place_and_cure(table, city, changes, message):
    with pytest.raises(InputError, match=f"my city.csv.*{message}"):
        moments({}, table(city, **changes))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"no file .*oakland\.csv"):
        moments({}, str(tmp_path / "oakland.csv"))


def test_monthly_rents_leave_no_voucher_to_compare_with(table):
    with pytest.raises(Infeasible, match=r"voucher is zero.*yearly"):
        moments({}, table(SAN_DIEGO, **{name: SAN_DIEGO[name] / 12 for name in RENTS}))


def test_too_little_vacant_land_cannot_be_stationary(table):
    with pytest.raises(Infeasible, match="vacant land"):
        moments({}, table(SAN_DIEGO, land=403_000), baseline="exact")
