"""CSV files as people export them give the table that was written."""

import gzip

import numpy as np
import pandas as pd
import pytest

from sqdp_cli import InputError, read_history

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def reading(text, encoding="utf-8", **options):
        (tmp_path / "h.csv").write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return read_history(tmp_path / "h.csv", **options)

    return reading


def table(freq, start="1999-12-10", rows=40, **options):
    values = np.random.default_rng(0).normal(0, 2000, (rows, 2)).round(2)
    values[3, 1] = np.nan
    return pd.DataFrame(values, pd.date_range(start, periods=rows, freq=freq, **options), ["Sør", "b c"])


def assert_same(found, written):
    assert list(found.index) == list(written.index) and list(found) == list(written)
    np.testing.assert_array_equal(found, written)


@pytest.mark.parametrize(
    ("freq", "spelling"),
    [
        *(("D", each) for each in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%Y%m%d", "%d-%b-%Y", "%A, %B %d, %Y")),
        *(("7h", each) for each in ("%Y-%m-%dT%H:%M:%S", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H.%M", "%Y/%m/%d %H:%M CET")),
        *(("MS", each) for each in ("%Y-%m", "%b-%y", "%B %Y", "%m/%Y", "%YM%m", "%Y%m")),
        ("W-MON", "%G-W%V"),
    ],
)
def test_the_usual_spellings_of_dates(read, freq, spelling):
    written = table(freq)
    assert_same(read(written.to_csv(date_format=spelling, index_label="date")), written)


@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (",", ","), (";", ","), (";", "."), ("\t", ","), ("|", ".")])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_separators_encodings_titles_blank_rows_and_the_newest_first(read, sep, decimal, encoding):
    written = table("D")
    header, *rows = written[::-1].to_csv(sep=sep, decimal=decimal, na_rep="n/a", index_label="day").splitlines()
    lines = ["Inflows, by day", f"Exported{sep}2031-01-05", "", header, sep.join(["", "m3/s", "m3/s"]), *rows[:9]]
    lines += [2 * sep, "", *rows[9:], sep.join(["Total", "1", "2"]), "Source: made up"]
    assert_same(read("\r\n".join(lines), encoding), written)


@pytest.mark.parametrize("zone", ["Europe/Oslo", "America/Chicago"])
@pytest.mark.parametrize("form", ["offset", "utc", "local", "interval", "two columns", "hours", "counted"])
def test_times_across_both_changes_of_the_clock(read, zone, form):
    written = table("h", "2031-03-01", 6000, tz=zone)
    written = written[written.index.day_of_week == 6]
    written = pd.concat([table("h", "2031-02-20", 24, tz=zone), written])
    dates, ends = written.index, written.index + pd.Timedelta(hours=1)
    days = dates.strftime("%d.%m.%Y")
    stamps = {
        "offset": lambda: {"time": dates},
        "utc": lambda: {"time (UTC)": dates.tz_convert("UTC").tz_localize(None)},
        "local": lambda: {"time": dates.tz_localize(None)},
        "interval": lambda: {"MTU": dates.strftime("%d.%m.%Y %H:%M - ") + ends.strftime("%d.%m.%Y %H:%M")},
        "two columns": lambda: {"day": days, "when": dates.strftime("%H:%M-") + ends.strftime("%H:%M")},
        "hours": lambda: {"day": days, "hours": dates.strftime("%H") + "\u00a0-\u00a0" + ends.strftime("%H")},
        "counted": lambda: {"day": days, "Hour": written.groupby(days).cumcount().to_numpy() + 1},
    }[form]()
    frame = pd.concat([pd.DataFrame(stamps).assign(area="NO1"), written.reset_index(drop=True)], axis=1)
    assert_same(read(frame[::-1].to_csv(index=False), timezone=zone), written)
    if form in ("offset", "local"):
        assert_same(read(frame.to_csv(index=False)), written.tz_localize(None))


@pytest.mark.parametrize(
    ("text", "options", "dates", "values"),
    [
        ("Year;Week;x\n2020;53;1 234,5\n2021;1;\u22122", {}, ["2020-12-28", "2021-01-04"], [1234.5, -2]),
        ('year,month,x\n2020,Dec,"$1,234.50"\n2021,Jan,-', {}, ["2020-12-01", "2021-01-01"], [1234.5, np.nan]),
        ("d,x\n01/02/2031,1\n01/03/2031,2", {"dayfirst": True}, ["2031-02-01", "2031-03-01"], [1, 2]),
        ("d,x\n01/02/2031,1\n01/03/2031,2", {"dayfirst": False}, ["2031-01-02", "2031-01-03"], [1, 2]),
        ("d;x\n2031Q1;1.234\n2031Q2;987", {"decimal": ","}, ["2031-01-01", "2031-04-01"], [1234, 987]),
        (",d,x,note\n0,2031-01-01,1,2 gauges down\n1,2031-01-02,2,ok", {}, ["2031-01-01", "2031-01-02"], [1, 2]),
        ("As of 2031-05-05\nyear;x\n2028;1\n2029;2\n2030;3", {}, ["2028", "2029", "2030"], [1, 2, 3]),
        ("date x\n47849 1\n47850 2\n47850 2", {}, ["2031-01-01", "2031-01-02"], [1, 2]),
        (gzip.compress(b"d,x\n2031-01-01/2031-01-07,1e3", mtime=0), {}, ["2031-01-01"], [1000]),
    ],
)
def test_other_forms(read, text, options, dates, values):
    assert_same(read(text, **options), pd.DataFrame({"x": values}, pd.to_datetime(dates)))


def test_hours_of_sunshine_are_no_time_of_the_day(read):
    assert read("d,hours\n2031-01-01,3\n2031-01-02,\uff15")["hours"].tolist() == [3, 5]


def test_a_stand_in_for_a_missing_value_is_a_gap(read):
    with pytest.warns(UserWarning, match="-9999 far below"):
        assert read("d,x\n2031-01-01,-9999\n2031-01-02,-3")["x"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("d,x\n01/02/2031,1\n01/03/2031,2", {}, "line 2: '01/02/2031' may have the day or the month first.*dayfirst"),
        ("d,x\n13/02/2031,1\n02/14/2031,2", {}, "line 2: .* has the day first, but line 3"),
        ("d,x\n2031-02-28,1\n\n2031-02-30,2", {}, "line 4: '2031-02-30' is no date"),
        ("d,x\n2031-O2-27,1\n2031-02-28,2\n2031-03-01,2", {}, "line 2: '2031-O2-27' is no date"),
        ("d,x\n2031-02-27,1\n,2\n2031-03-01,2", {}, "line 3: it has values, but no date"),
        ("d,x\n2031-02-27,1\n2031-02-28,2x3", {}, "column 'x': line 3: '2x3' is no number"),
        ("d,x\n2031-02-27,1,5\n2031-02-28,2,5", {}, "line 2: '5' is in a column that has no name"),
        ("d;x\n2031-02-27;1.234\n2031-02-28;987", {}, "in '1.234' the mark may be decimal"),
        ("d,x\n2031-02-27,1\n2031-02-27,2", {}, "line 3: 2031-02-27 is on line 2 too"),
        ("d,x\n2031-03-30 02:00,1", {"timezone": "Europe/Oslo"}, "line 2: the clock of Europe/Oslo skips"),
        ("d,x\n2031-03-30,1", {"timezone": "Oslo"}, "timezone: 'Oslo' is unknown"),
        ("x,y\n1,2\n3,4", {}, "no column has dates"),
        ("", {}, "no row with a date"),
    ],
)
def test_what_cannot_be_known_is_refused_with_its_line(read, text, options, words):
    with pytest.raises(InputError, match=words):
        read(text, **options)
