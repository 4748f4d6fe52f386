"""Split messages of JSON or msgpack, with a shortcut for those that repeat an earlier skeleton.

Most messages differ from an earlier one in their values alone. So a message is first held against
a *model*, an earlier message that was parsed in full. If the bytes between its fields are the
model's, only the fields are read, and the model's members and hash stand for its own. Producers
send their kinds of message in turn, so each model remembers which one came after it.

Rows and samples want slightly different things, which `Syntax.for_samples` chooses:

- For rows, an array of arrays or objects is only marked as a BATCH, since each of its rows is
  then split as a message of its own. For samples it is one message.
- For samples, JSON inside a string has fields too, and the schema of an envelope has none.
"""

from rfm_stream.arrays import Bytes, Ints
from rfm_stream.formats.kernels import JSON, ArrayRecord, RecordArray, Syntax
from rfm_stream.formats.kernels.hashing import hashed
from rfm_stream.formats.kernels.parsers.json_fields import (
    holds_json,
    is_json_batch,
    scan_embedded_field,
    scan_json_field,
    split_json_message,
)
from rfm_stream.formats.kernels.parsers.msgpack_fields import (
    enter_msgpack_field,
    is_msgpack_batch,
    scan_token,
    split_msgpack_message,
)
from rfm_stream.formats.kernels.parsers.table import (
    BATCH,
    NONE,
    ROUND_FIELDS,
    FieldTable,
    begin_message,
)
from rfm_stream.formats.kernels.words import DECLINED, integer, is_repeat, scanner, step


@step
def _split_by_model(
    data: Bytes, message: ArrayRecord, model: ArrayRecord, syntax: Syntax, fields: RecordArray
) -> bool:
    """Enter a message's fields, if all that lies between them is as in the model."""
    at = message.start
    end = message.end
    model_at = model.start
    message_fields = fields[message.first_field :]
    model_fields = fields[model.first_field :]
    for offset in range(model.field_count):
        model_field = model_fields[offset]
        gap = model_field.start - model_at
        if at + gap > end or not is_repeat(data, at, model_at, gap):
            return False
        at += gap
        model_at = model_field.end

        field = message_fields[offset]
        if syntax.format != JSON:
            at = enter_msgpack_field(data, at, scan_token(data, at, end), field)
        elif model_field.is_embedded:
            at = scan_embedded_field(data, at, end, integer(model_field.kind), field)
        else:
            at = scan_json_field(data, at, end, field)
            if syntax.for_samples and at != DECLINED and holds_json(data, field):
                return False
        if at == DECLINED:
            return False

    gap = model.end - model_at
    return at + gap == end and is_repeat(data, at, model_at, gap)


@step
def _split_in_full(data: Bytes, message: ArrayRecord, syntax: Syntax, table: FieldTable) -> int:
    """Returns the count of the message's fields, or `DECLINED`, or `BATCH`."""
    if syntax.format == JSON:
        if not syntax.for_samples and is_json_batch(data, message.start, message.end):
            return BATCH
        return split_json_message(data, message, syntax.for_samples, table)
    if not syntax.for_samples and is_msgpack_batch(data, message.start, message.end):
        return BATCH
    return split_msgpack_message(data, message, table)


@step
def _hash_of_skeleton(data: Bytes, message: ArrayRecord, fields: RecordArray) -> int:
    digest = integer(0)
    at = message.start
    for index in range(message.first_field, message.first_field + message.field_count):
        digest = hashed(digest, data, at, fields[index].start)
        at = fields[index].end
    return hashed(digest, data, at, message.end)


@step
def _model_like(table: FieldTable, index: int) -> int:
    """The model that has a message's skeleton. If none is remembered, the message becomes it."""
    message = table.messages[index]
    bucket = message.skeleton & (len(table.models) - 1)
    known = table.models[bucket]
    if known != NONE and table.messages[known].skeleton == message.skeleton:
        return known
    table.models[bucket] = index
    message.follower = index
    return index


@scanner
def split_documents(data: Bytes, spans: Ints, syntax: Syntax, table: FieldTable) -> int:
    """Split messages from the first on, until the table is full. Returns how many."""
    messages = table.messages
    for bucket in range(len(table.models)):
        table.models[bucket] = NONE
    last_model = integer(NONE)
    fields_used = integer(0)
    members_used = 0

    for index in range(len(spans)):
        if fields_used > ROUND_FIELDS or members_used > ROUND_FIELDS:
            return index
        message = messages[index]
        if not begin_message(message, spans, index, fields_used):
            continue

        # Try what followed the last model before, and then that model again.
        model = last_model
        if last_model != NONE:
            model = integer(messages[last_model].follower)
        while model != NONE:
            if _split_by_model(data, message, messages[model], syntax, table.fields):
                break
            model = NONE if model == last_model else last_model

        if model != NONE:
            message.model = model
            message.field_count = messages[model].field_count
            message.skeleton = messages[model].skeleton
        else:
            message.model = index
            message.first_member = members_used
            message.field_count = _split_in_full(data, message, syntax, table)
            if message.field_count < 0:
                continue
            members_used += message.member_count
            message.skeleton = _hash_of_skeleton(data, message, table.fields)
            model = _model_like(table, index)

        fields_used += message.field_count
        if last_model != NONE:
            messages[last_model].follower = model
        last_model = model
    return len(spans)
