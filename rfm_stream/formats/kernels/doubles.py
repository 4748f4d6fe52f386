"""Rows from messages whose doubles lie at fixed places, and which therefore need no parser."""

import numpy as np

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.blocks import VALUE_END, VALUE_START
from rfm_stream.formats.kernels.instructions import double_of_bits, reverse_bytes
from rfm_stream.formats.kernels.parsers.msgpack_fields import (
    DOUBLE_BYTE,
    DOUBLE_SIZE,
    LIST,
    scan_token,
)
from rfm_stream.formats.kernels.parsers.table import NONE
from rfm_stream.formats.kernels.plan import ROOT, ScanPlan
from rfm_stream.formats.kernels.rows import PARTIAL, READ, RowOutput, odd_cell, put_label
from rfm_stream.formats.kernels.words import byte_at, scanner, whole_word_at


@scanner
def read_f64(plan: ScanPlan, data: Bytes, spans: Ints, output: RowOutput) -> None:
    """Read messages that are a little-endian double for each place, and nothing else."""
    places = plan.nodes[ROOT].length
    for row in range(len(spans)):
        start = spans[row, VALUE_START]
        if start < 0 or spans[row, VALUE_END] - start != 8 * places:
            continue

        outcome = READ
        for place in range(places):
            node = plan.nodes[plan.items[place]]
            at = start + 8 * place
            put_label(node, at, at + 8, row, output)
            if node.column == NONE:
                continue
            number = double_of_bits(whole_word_at(data, at))
            if not np.isfinite(number):
                number = odd_cell(at, at + 8)
                outcome = PARTIAL
            output.rows[row, node.column] = number
        output.outcomes[row] = outcome


@scanner
def read_packed_doubles(plan: ScanPlan, data: Bytes, spans: Ints, output: RowOutput) -> int:
    """Read msgpack arrays of finite doubles, up to the first message that is none.

    Returns how many it has read. It fills in no labels.
    """
    places = plan.nodes[ROOT].length
    for row in range(len(spans)):
        start = spans[row, VALUE_START]
        end = spans[row, VALUE_END]
        if start < 0:
            return row
        head = scan_token(data, start, end)
        if head.type != LIST or head.argument != places or end - head.end != DOUBLE_SIZE * places:
            return row

        numbers = 0
        for place in range(places):
            at = head.end + DOUBLE_SIZE * place
            number = double_of_bits(reverse_bytes(whole_word_at(data, at + 1)))
            if byte_at(data, at) != DOUBLE_BYTE or not np.isfinite(number):
                return row
            column = plan.nodes[plan.items[place]].column
            if column != NONE:
                output.rows[row, column] = number
                numbers += 1
        if numbers != output.rows.shape[1]:
            return row
        output.outcomes[row] = READ
    return len(spans)
