"""Rows and samples judge one surveyed field, and differ only where a rule says so."""

import math

import pytest

from rfm_stream.shaping.fields import clocks, judgements, words
from rfm_stream.shaping.fields.judgements import ColumnRole
from rfm_stream.shaping.fields.survey import FieldSurvey, SurveyedField

MINUTES = [1_790_000_040 + 60 * minute for minute in range(30)]
COUNT = list(range(30))
NOISE = [7 * number % 11 for number in range(30)]


@pytest.mark.parametrize(
    ("name", "values", "sure", "suspected"),
    [
        ("created", MINUTES, ColumnRole.TIMESTAMP, ColumnRole.TIMESTAMP),
        ("bytes", [MINUTES[0] + number for number in NOISE], None, ColumnRole.TIMESTAMP),
        ("seq", COUNT, ColumnRole.SERIAL_NUMBER, ColumnRole.COUNTER),
        ("requests", COUNT, None, ColumnRole.COUNTER),
        ("device_id", NOISE, None, ColumnRole.ID),
        ("class", NOISE, None, ColumnRole.LABEL),
        ("T", NOISE, None, None),
    ],
)
def test_a_column_is_left_out_only_where_name_and_values_agree(name, values, sure, suspected):
    column = SurveyedField.of(name, values)
    assert judgements.sure_column_role(column) is sure
    assert judgements.suspected_column_role(column) is suspected


def test_for_a_sample_a_name_alone_is_a_reason():
    survey = FieldSurvey(len(NOISE))
    for row, number in enumerate(NOISE):
        survey.add(row, "device_id", number)
        survey.add(row, "load", number)
    assert [field.name for field in judgements.likely_values(survey)] == ["load"]
    assert judgements.sure_column_role(survey.fields["device_id"]) is None


def test_both_know_a_clock_by_its_even_steps():
    field = SurveyedField.of("x", MINUTES)
    assert clocks.is_clock_column(field)
    assert clocks.unit_of(field, is_stamped=False) == "epoch"
    assert clocks.unit_of(field, is_stamped=True) is None


@pytest.mark.parametrize("values", [[1, "on", None], [math.nan, math.nan, 1.5]])
def test_a_tie_and_a_nan_count_as_numbers_only_in_a_column(values):
    field = SurveyedField.of("x", values)
    assert field.is_numeric_column
    assert not field.is_numeric


def test_only_a_column_is_named_by_its_whole_path():
    assert words.is_value_column("readings.value.3")
    assert not words.is_value("readings.value.3")


def test_an_inherited_value_counts_once():
    survey = FieldSurvey(3)
    survey.add(0, "host", "a")
    survey.add(1, "host", "a", is_own=False)
    survey.add(2, "host", "")
    host = survey.fields["host"]
    assert host.entries == ["a", "a", ""]
    assert host.values == ["a"]
    assert host.codes.tolist() == [0, 0, -1]
