"""Targets under other headings and in other layouts: what is read, what is said of it, and what is refused."""

import re

import numpy as np
import pandas as pd
import pytest
from ruamel.yaml import YAML

from estimation import InputError
from estimation.problem.targets import read_targets
from estimation.tables.file import File

NAN = float("nan")
BOTH = {"rent": (0.5, 0.1), "wage": (-12.25, 2)}
VALUES = {"rent": (0.5, NAN), "wage": (-12.25, NAN)}
WEALTH = {"wealth[30,renter]": (1.5, 0.1), "wealth[30,owner]": (4, 0.2), "wealth[40,owner]": (7, 0.3)}


@pytest.fixture
def read(tmp_path):
    def read(text, name="t.csv", **settings):
        (tmp_path / name).write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return read_targets(File(tmp_path / name, **settings))

    return read


def assert_rows(targets, expected):
    assert targets.names == tuple(expected)
    se = np.full(len(expected), NAN) if targets.se is None else targets.se
    np.testing.assert_array_equal(np.c_[targets.values, se], list(expected.values()))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("term,estimate,std.error,statistic,p.value / rent,0.5,0.1,5,0.001 / wage,-12.25,2,-6.1,0.002", BOTH),
        ('"Estimate" "Std. Error" "t value" / "rent" 0.5 0.1 5 / "wage" -12.25 2 -6.1', BOTH),
        ("Table 2, of 2019 / variable,N,mean,S.E. / rent,90,0.5,0.1 / wage,80,-12.25,2", BOTH),
        ("target,model,data,data_se / rent,0.4,0.5,0.1 / wage,-11.5,-12.25,2", BOTH),
        ("# moment value se / rent 0.5 0.1 / # a remark / wage -12.25 2", BOTH),
        ("name\tvalue\tse / rent   0.5\t0.1 / wage\t\t-12.25 2", BOTH),
        ("moment,value,se / rent,0.5***,(0.1) / wage,-12.25,[2]", BOTH),
        ("moment;Mean (SE) / rent;0,5 (0,1)** / wage;−12,25 (2)", BOTH),
        (",est1 / ,b/se / rent,.5 / ,.1 / wage,-12.25 / ,2", BOTH),
        (
            "------- /    (1) /    price / ------- / rent  0.5*** /    (0.1) / wage -12.25*** /  (2) / ------- / "
            "Standard errors in parentheses / * p<0.05, ** p<0.01",
            BOTH,
        ),
        ("rent wage / b 0.5 -12.25 / se 0.1 2 / t 5 -6.1", BOTH),
        ("a,b,c / 1,2,3 / (0.1),(0.2),(0.3)", {"a": (1, 0.1), "b": (2, 0.2), "c": (3, 0.3)}),
        (",a,b / value,1,2 / se,0.1,0.2", {"a": (1, 0.1), "b": (2, 0.2)}),
        ("term,estimate,se / b,1,0.1 / se,2,0.2", {"b": (1, 0.1), "se": (2, 0.2)}),
        ("rent    .5 / wage\t\t\t-12.25", VALUES),
        ("# From the census, 2019 / rent = 0.5  ! monthly / wage: -12.25", VALUES),
        ("rent 0,5 / wage -12,25", VALUES),
        (",rent,wage / 0,0.5,-12.25", VALUES),
        ("mean,3 / sd,1 / value,2", {"mean": (3, NAN), "sd": (1, NAN), "value": (2, NAN)}),
        ("top 10 share,0.4 / p90 ratio,5", {"top 10 share": (0.4, NAN), "p90 ratio": (5, NAN)}),
        ("age,group,wealth,se / 30,renter,1.5,.1 / 30,owner,4,.2 / 40,owner,7,.3", WEALTH),
        ("moment,age,group,value,se / wealth,30,renter,1.5,.1 / wealth,30,owner,4,.2 / wealth,40,owner,7,.3", WEALTH),
        ("moment,age,value / k,30,1 / k,40,2 / r,NA,3", {"k[30]": (1, NAN), "k[40]": (2, NAN), "r": (3, NAN)}),
        (
            "age,k,k_se,n,c / 30,1,.1,90,3.5 / 40,2,.2,80,4",
            {"k[30]": (1, 0.1), "k[40]": (2, 0.2), "c[30]": (3.5, NAN), "c[40]": (4, NAN)},
        ),
        ("group,age,wealth,se / a,30,1,.1 / b,40,2,.2", {"wealth[a,30]": (1, 0.1), "wealth[b,40]": (2, 0.2)}),
        ("quantile,wealth / 0.25,1 / 0.5,2", {"wealth[0.25]": (1, NAN), "wealth[0.5]": (2, NAN)}),
        ("V1,V2 / rent,0.5 / wage,-12.25", VALUES),
        ("rent 0.5 / # Data moments / wage -12.25", VALUES),
        ("rent 0.5 / # the value / wage -12.25", VALUES),
        ("Data moments / rent 0.5 / wage -12.25", VALUES),
        (",rent,wage / data,0.5,-12.25 / model,0.4,-12", VALUES),
        ("a,b / 1,2", {"a": (1, NAN), "b": (2, NAN)}),
        ("se,value / 1,15 / 2,20", {"moment[0]": (15, 1), "moment[1]": (20, 2)}),
        ("value,se / 1.5,.1 / 2,.2", {"moment[0]": (1.5, 0.1), "moment[1]": (2, 0.2)}),
        # A table that has our headings keeps the names that it has always had.
        ("moment,age,value,estimate / rent,30,0.5,9 / wage,40,-12.25,9", VALUES),
        (",name,value / rent,Mean rent,0.5 / wage,Mean wage,-12.25", VALUES),
        ("note,moment,value / * p<0.05,rent,0.5 / SE in parentheses,wage,-12.25", VALUES),
        (",name,value / 2019,Rent,0.5 / NA,Wage,2", {"2019": (0.5, NAN), "NA": (2, NAN)}),
        ("moment,value,se / rent,0.5,0.1 / N,2000,", {"rent": (0.5, 0.1), "N": (2000, NAN)}),
    ],
)
def test_a_layout_gives_its_names_values_and_errors(read, text, expected):
    assert_rows(read(text), expected)


def test_keys_without_a_stem_take_the_files(read):
    assert_rows(read("age,group,value,se / 30,renter,1.5,.1 / 30,owner,4,.2 / 40,owner,7,.3", "wealth.csv"), WEALTH)


@pytest.mark.parametrize(
    ("text", "problems", "expected"),
    [
        (",stat,avg,sd,full / 1,rent,0.5,0.1,0.51 / 2,wage,-12.25,2,-12.3", ["'avg' or 'full'", "'sd' may hold"], BOTH),
        ("moment,value,se_hac,se_boot / rent,0.5,0.1,0.2 / wage,-12.25,2,3", ["'se_hac' or 'se_boot'"], BOTH),
        ("moment,value,bootSD,wt / rent,0.5,0.1,1 / wage,-12.25,2,1", ["'bootSD' may", "'wt' but none"], BOTH),
        ("rent 0.5 0.1 / wage -12.25 2", ["no header to say"], BOTH),
        ("rent,wage / 0.5,-12.25 / 0.1,2", ["no header to say what the 2 rows"], BOTH),
        ("stat,rent,wage / mean,0.5,-12.25 / sd,0.1,2", ["'sd' may hold"], BOTH),
        (",(1),(2) / rent,0.5,0.7 / ,(0.1),(0.3) / wage,-12.25,1 / ,(2),(3)", ["'(1)' or '(2)'"], BOTH),
        ("label,value / rent,0.5 / wage,-12.25", ["names may be 'label'"], VALUES),
        ("1.5 0.1 / 2 0.2", ["2 rows of 2 numbers"], {"moment[0]": (1.5, 0.1), "moment[1]": (2, 0.2)}),
        ("age,wealth,sd / 30,1.5,.1 / 40,2,.2", ["'sd' may hold"], {"wealth[30]": (1.5, 0.1), "wealth[40]": (2, 0.2)}),
    ],
)
def test_a_doubtful_table_is_refused_once_with_a_line_that_works(read, text, problems, expected):
    with pytest.raises(InputError) as refusal:
        read(text)
    message = str(refusal.value)
    assert [problem for problem in problems if problem not in message] == []
    block = YAML(typ="safe").load(message.splitlines()[-1])["targets"]
    assert_rows(read(text, block.pop("file"), **block), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",(1) / rent,0.5*** / ,(5.00) / t statistics in parentheses", "not standard errors: it says 't statistics"),
        ("Standard deviations in parentheses / moment,value / rent,0.5 (0.2)", "not standard errors"),
        ("moment,Mean (SD) / rent,0.5 (0.2)", "not standard errors"),
        (",b/t / rent,.5 / ,5", "not standard errors"),
        ("rent,0.5*** / ,(5.00)", "line 1.*would not earn its stars"),
        ("rent,0.5 (0.1) / wage,-12.25 (-6.1)", "line 2.*it is negative"),
        ("moment,value,se / rent,0.5 (5),0.1", "a column of errors too"),
        ("moment,value,variance / rent,0.5,0.01", "square roots"),
        ("moment,sd / rent,0.5", "[Nn]o column is called 'value'"),
        ("rent,0.5 / wage,1,234", "line 2 has 3 cells"),
        ("rent,NA / wage,2", "line 1.*missing value"),
        ("rent 0.5 / mean wage 2", "line 2 has 3 cells"),
        ("row a b / b 1 / se 1 2", "line 2.*2 cells under 3 headings"),
        ("row,a,b / b,1,5,2,5 / se,1,2", "line 2.*5 cells under 3 headings"),
        ("row,a,c / b,1,x / se,1,2", "column 3, row 'value': 'x' is not a number"),
        ("1,4 / 3,1 / 4,4", "decimal marks"),
        ("1 2 3 / 4 / 5 6 7", "uneven length"),
        ("1.5 / NaN / 2", "line 2.*gap"),
        ("1.5,,2", "gap"),
        ("NA / 1.5 / 2", "line 1.*gap"),
        ("#DIV/0! / 1.5 / 2", "line 1"),
        ("1.5 / (3.25) / 2", "line 2.*Parentheses"),
        ("age,wealth,se / 30,about 1,.1 / 40,2.5,.2", "line 2.*'about 1' is not a number"),
        ("****** / 2.5 / 3.5", "line 1.*not a number"),
        ("rent,0.5x / wage,3", "line 1.*not a number"),
        ("moment,value,se / rent,0.5,0.000", "rounded.*weight 0"),
    ],
)
def test_what_could_be_misread_is_refused_with_its_cause(read, text, message):
    with pytest.raises(InputError, match=re.compile(f"^t.csv.*{message}", re.DOTALL)):
        read(text)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("moment,value,Fehler / rent,0.5,0.1", "'Fehler' is not used.*{se: Fehler}"),
        ("moment,value,year,s / wage,1500,2019,31", "'s' is not used"),
        ("moment,value,se,se_boot / rent,0.5,0.1,0.2", "'se_boot' is not used"),
        ("moment,value,ci_low,ci_high / rent,0.5,0.3,0.7", "none are worked out from 'ci_low' or 'ci_high'"),
        ("moment,value / rent,0.5 (0.1)", "taken for standard errors"),
        (",b,se / rent,0.5,0.1 / N,90,", "not targets: 'N'"),
        ("moment,value,exact / rent,0.5,0.4987", "'exact' holds numbers"),
        ("age,wealth / 30,1.5 / 40,2", r"named from 'age', as in 'wealth\[30\]'"),
        ("age,c,n / 30,1.5,0.3 / 40,2,0.35", "no moments are taken from 'n'"),
        ("Moments / rent,0.5", "line 1 has no number"),
        ("1.5 / 2", r"by position: moment\[0\] = 1.5, moment\[1\] = 2"),
    ],
)
def test_whatever_is_left_out_or_assumed_is_told(read, text, note):
    assert re.search(note, " ".join(read(text).notes))


def test_the_spec_settles_a_doubt_without_a_word(read):
    text = "moment,value,sd,year / rent,0.5 (0.3),0.1,2019"
    assert [read(text, columns={"se": se}).notes for se in ("sd", "value", None)] == [(), (), ()]
    assert [read(text, columns={"se": se}).se.tolist() for se in ("sd", "value")] == [[0.1], [0.3]]
    assert read(text, columns={"se": None}).se is None
    assert read(text, columns={"moment": ["moment", "year"], "se": None}).names == ("rent[2019]",)
    with pytest.raises(InputError, match=r"'sdd' for the se, but no column is called that\. Did you mean 'sd'"):
        read(text, columns={"se": "sdd"})


def test_a_variance_by_age_is_a_moment_once_the_spec_says_that_it_is_no_error(read):
    text = "age,income,var_income / 30,1.5,0.25 / 40,2,0.5"
    with pytest.raises(InputError, match="se: null"):
        read(text)
    assert read(text, columns={"se": None}).names == ("income[30]", "income[40]", "var_income[30]", "var_income[40]")


def test_beside_a_covariance_our_own_layout_takes_no_other_errors(read):
    targets = read("moment,value,sd_boot / rent,0.5,0.1", has_covariance=True)
    assert targets.se is None and "those of the covariance" in targets.notes[0]


def test_a_frame_may_have_the_usual_headings():
    frame = pd.DataFrame({"term": ["rent", "wage"], "estimate": [0.5, -12.25], "std.error": [0.1, 2]})
    assert_rows(read_targets(frame), BOTH)
    assert_rows(read_targets(frame.set_index("term")), BOTH)
    with pytest.raises(InputError, match="Rename the DataFrame's columns"):
        read_targets(frame.rename(columns={"std.error": "sd"}))
