"""Take rows from a parser's table of fields, by a plan.

The members of a JSON or msgpack message are matched with the plan's nodes by their names. A message
that differs from its model in values alone takes the model's nodes, and needs no name looked up.
The cells of a line of CSV are matched by their places.

A cell in which a kernel finds no number is *odd*. It is stored as a NaN whose spare bits say where
its bytes are, or that it is absent, and `formats.bulk` then judges it. No NaN of the input is ever
stored, and no odd cell reaches a block.
"""

from typing import NamedTuple

import numpy as np

from rfm_stream.arrays import Bytes, Floats, Ints
from rfm_stream.formats.kernels import ArrayRecord
from rfm_stream.formats.kernels.decimals import base64_decimal, scan_decimal
from rfm_stream.formats.kernels.instructions import double_of_bits
from rfm_stream.formats.kernels.names import UNKNOWN, find_name
from rfm_stream.formats.kernels.parsers.table import (
    ARRAY,
    BATCH,
    CONSTANT,
    ESCAPED_NAME,
    NONE,
    NOT_A_TEXT,
    OBJECT,
    SCALAR,
    TEXT,
    FieldTable,
)
from rfm_stream.formats.kernels.plan import (
    FIRST_NAMED,
    IGNORED,
    NO_SCALE,
    ROOT,
    UNUSUAL,
    ScanPlan,
    loose_hash,
)
from rfm_stream.formats.kernels.words import DECLINED, integer, scanner, step

# What became of a message. One that is PARTIAL has odd cells, or lacks a label.
UNREAD, IS_BATCH, READ, PARTIAL = range(4)

# Within these, no limit of the library's path can be passed.
_MAX_DEPTH = 8
_MAX_NAME = 100

# An odd cell's bits are those of a quiet NaN, then its start plus one, then its size.
_QUIET_NAN = 0x7FF8 << 48
_SIZE_BITS = 8
LONGEST_ODD = 2**_SIZE_BITS - 1  # bytes; one of this size may have been cut


class RowOutput(NamedTuple):
    """What a kernel fills in. Each array has a row for each message."""

    rows: Floats
    labels: Ints  # the start and end of each label's bytes, which are ABSENT until they are found
    outcomes: Bytes  # UNREAD until a message is read

    def part(self, chosen: slice) -> "RowOutput":
        """A view of some of the messages."""
        return RowOutput(self.rows[chosen], self.labels[chosen], self.outcomes[chosen])


def odd_spans(cells: Floats) -> Ints:
    """The start and end of each odd cell's bytes. The start of an absent one is negative."""
    bits = cells.view(np.int64) - _QUIET_NAN
    starts = (bits >> _SIZE_BITS) - 1
    return np.column_stack([starts, starts + (bits & LONGEST_ODD)])


@step
def odd_cell(start: int, end: int) -> float:
    place = (start + 1) << _SIZE_BITS | min(end - start, LONGEST_ODD)
    return double_of_bits(np.uint64(_QUIET_NAN | place))


@step
def put_label(node: ArrayRecord, start: int, end: int, row: int, output: RowOutput) -> None:
    if node.label != NONE:
        output.labels[row, node.label] = start
        output.labels[row, node.label + 1] = end


@step
def _put_field(
    data: Bytes, field: ArrayRecord, node: ArrayRecord, row: int, output: RowOutput
) -> bool:
    """Copy a field to its node's label and column. Returns whether a column got a number."""
    put_label(node, field.start, field.end, row, output)
    if node.column == NONE:
        return False

    number = np.nan
    if field.kind < TEXT:
        number = field.number
    elif field.kind == TEXT and node.scale == NO_SCALE:
        number, end = scan_decimal(data, field.text_start, field.text_end, node.mark)
        if end != field.text_end:
            number = np.nan
    is_number = np.isfinite(number)
    output.rows[row, node.column] = number if is_number else odd_cell(field.start, field.end)
    return is_number


@scanner
def rows_from_lines(plan: ScanPlan, data: Bytes, table: FieldTable, output: RowOutput) -> None:
    """Fill the output from the table's lines of CSV."""
    places = plan.nodes[ROOT].length
    for row in range(len(output.rows)):
        line = table.messages[row]
        if line.field_count < plan.fewest_cells:
            continue

        cells = table.fields[line.first_field :]
        numbers = 0
        is_too_long = False
        for place in range(line.field_count):
            cell = cells[place]
            if place >= places:  # spreadsheets add empty cells at the end of a row
                is_too_long |= cell.end > cell.start
            elif _put_field(data, cell, plan.nodes[plan.items[place]], row, output):
                numbers += 1

        # A line with no number may be a blank row, or the header again.
        if numbers > 0 and not is_too_long:
            output.outcomes[row] = READ if numbers == output.rows.shape[1] else PARTIAL


@step
def _root_node(plan: ScanPlan, root: ArrayRecord) -> int:
    """A bare number is an array of one."""
    if root.kind != SCALAR:
        return ROOT
    return plan.items[0] if plan.nodes[ROOT].length == 1 else UNUSUAL


@step
def _item_node(plan: ScanPlan, parent: int, index: int) -> int:
    if parent == IGNORED:
        return IGNORED
    vector = plan.nodes[parent]
    if index < vector.length:
        return plan.items[vector.first_item + index]
    return IGNORED if vector.has_any_length else UNUSUAL


@step
def _named_node(plan: ScanPlan, parent: int, data: Bytes, member: ArrayRecord) -> int:
    if member.name_form == NOT_A_TEXT or member.name_end - member.name_start > _MAX_NAME:
        return UNUSUAL
    if parent == IGNORED:
        return IGNORED
    node = find_name(plan.names, parent, data, member.name_start, member.name_end)
    if node != UNKNOWN:
        return node
    # Escapes can spell a wanted name in many ways.
    return UNUSUAL if member.name_form == ESCAPED_NAME else IGNORED


@step
def _may_be_container(plan: ScanPlan, member: ArrayRecord) -> bool:
    """Whether the layout allows this array or object where it stands."""
    if member.depth >= _MAX_DEPTH:
        return False
    if member.node == IGNORED:
        return True
    node = plan.nodes[member.node]
    if node.column != NONE or node.label != NONE:
        return False
    if node.has_any_length:
        return True
    if member.kind == ARRAY:
        return member.size == node.length
    return member.node == ROOT or node.length == NONE


@step
def _match_members(
    plan: ScanPlan, data: Bytes, table: FieldTable, model: ArrayRecord, row: int
) -> int:
    """Note the node of each member and field of a row's model.

    Returns how many of the wanted fields it has, or `DECLINED` if it is unusual in any way.
    """
    wanted = 0
    next_field = model.first_field
    for index in range(model.first_member, model.first_member + model.member_count):
        member = table.members[index]
        if member.parent == NONE:
            member.depth = 0
            member.node = _root_node(plan, member)
        else:
            parent = table.members[member.parent]
            member.depth = parent.depth + 1
            if parent.kind == ARRAY:
                member.node = _item_node(plan, integer(parent.node), member.index)
            else:
                member.node = _named_node(plan, integer(parent.node), data, member)

        node = plan.nodes[member.node]
        is_repeated = member.node != IGNORED and node.seen_in == row
        if member.node == UNUSUAL or is_repeated:
            return DECLINED
        node.seen_in = row

        if member.kind == SCALAR:
            table.fields[next_field].node = member.node
            next_field += 1
            if node.column != NONE or node.label != NONE:
                wanted += 1
        elif not _may_be_container(plan, member):
            return DECLINED
    return wanted


@step
def _has_near_name(plan: ScanPlan, data: Bytes, table: FieldTable, model: ArrayRecord) -> bool:
    """Whether a name that was ignored may be a wanted one, in another case or spacing."""
    for index in range(model.first_member + 1, model.first_member + model.member_count):
        member = table.members[index]
        parent = table.members[member.parent]
        if member.node == IGNORED and parent.node != IGNORED and parent.kind == OBJECT:
            digest = loose_hash(data, member.name_start, member.name_end)
            if digest == NONE or plan.is_near[digest]:
                return True
    return False


@step
def _mark_absent_cells(plan: ScanPlan, row: int, output: RowOutput) -> None:
    for index in range(FIRST_NAMED, len(plan.nodes)):
        node = plan.nodes[index]
        if node.column != NONE and node.seen_in != row:
            output.rows[row, node.column] = double_of_bits(np.uint64(_QUIET_NAN))


@step
def _put_fields(plan: ScanPlan, data: Bytes, table: FieldTable, row: int, output: RowOutput) -> int:
    """Copy a message's fields. Returns how many columns got a number, or `DECLINED`."""
    message = table.messages[row]
    model = table.messages[message.model]
    fields = table.fields[message.first_field :]
    model_fields = table.fields[model.first_field :]
    cells = output.rows[row]
    numbers = 0
    for offset in range(message.field_count):
        field = fields[offset]
        node = plan.nodes[model_fields[offset].node]
        is_plain_number = field.kind < TEXT and np.isfinite(field.number)
        if is_plain_number and node.column >= 0 and node.label == NONE:  # the usual field
            cells[node.column] = field.number
            numbers += 1
        elif node.scale != NO_SCALE and TEXT <= field.kind < CONSTANT:
            # Alone, this text would not show that it is a decimal, so it cannot be an odd cell.
            number = base64_decimal(data, field.text_start, field.text_end, node.scale)
            if np.isnan(number):
                return DECLINED
            cells[node.column] = number
            numbers += 1
        elif _put_field(data, field, node, row, output):
            numbers += 1
    return numbers


@scanner
def rows_from_documents(plan: ScanPlan, data: Bytes, table: FieldTable, output: RowOutput) -> None:
    """Fill the output from the table's messages of JSON or msgpack."""
    for index in range(len(plan.nodes)):
        plan.nodes[index].seen_in = NONE

    for row in range(len(output.rows)):
        message = table.messages[row]
        if message.field_count == BATCH:
            output.outcomes[row] = IS_BATCH
        if message.field_count < 0:
            continue

        model = table.messages[message.model]
        if message.model == row or not model.is_complete:
            wanted = _match_members(plan, data, table, model, row)
            model.is_complete = wanted == plan.wanted
            if not model.is_complete:
                if wanted == DECLINED or _has_near_name(plan, data, table, model):
                    continue
                _mark_absent_cells(plan, row, output)

        numbers = _put_fields(plan, data, table, row, output)
        if numbers == output.rows.shape[1] and model.is_complete:
            output.outcomes[row] = READ
        elif numbers != DECLINED and table.members[model.first_member].kind != SCALAR:
            # A bare value that is no number may be a null record, which only the library can say.
            output.outcomes[row] = PARTIAL
