"""A connection's answers, however its bytes are cut up."""

import random

import numpy as np
import pytest
from kafka.errors import InvalidReceiveError
from kafka.protocol.consumer import FetchRequest, FetchResponse
from kafka.protocol.parser import KafkaProtocol

from rfm_connectors.kafka.seam.frames import LARGE, Frames


def answer(parser, records):
    number = parser.send_request(FetchRequest[12](topics=[], forgotten_topics_data=[]))
    topic = FetchResponse.FetchableTopicResponse
    partition = topic.PartitionData(partition_index=0, high_watermark=9, records=records)
    response = FetchResponse[12](responses=[topic(topic="topic", partitions=[partition])])
    response.with_header(correlation_id=number)
    return bytes(response.encode(header=True, framed=True))


@pytest.mark.parametrize("seed", range(5))
def test_records_arrive_whole_and_large_ones_are_not_copied(seed):
    chance, parser, found = random.Random(seed), KafkaProtocol(), []
    sent = [chance.randbytes(size) for size in (0, 5, 3 * LARGE, LARGE - 80, 9, LARGE)]
    frames, stream = Frames(parser), b"".join(answer(parser, each) for each in sent)
    while stream:
        size = chance.choice([1, 3, 100, LARGE, 4 * LARGE])
        if room := frames.room:
            size = min(size, len(room))
            room[:size] = stream[:size]
            frames.took(size)
        found += parser.receive_bytes(b"" if room else stream[:size])
        stream = stream[size:]
    records = [response.responses[0].partitions[0].records for _, response in found]
    assert list(map(bytes, records)) == sent
    assert isinstance(records[2].obj, np.ndarray)
    assert isinstance(records[1], bytes)


def test_what_is_no_answer_is_refused_before_room_is_made_for_it():
    Frames(parser := KafkaProtocol())
    with pytest.raises(InvalidReceiveError):
        parser.receive_bytes(b"HTTP/1.1 400")
