"""One sensor's reading as Avro and Protobuf describe it, and one host's as Avro does."""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

NAMES = [f"x{at + 1}" for at in range(5)]
AVRO = {
    "type": "record",
    "name": "Reading",
    "fields": [
        {"name": "sensor", "type": "string"},
        *({"name": name, "type": "double"} for name in NAMES),
    ],
}
METRICS = [f"metric_{at + 1}" for at in range(19)]
HOST_AVRO = {
    "type": "record",
    "name": "Host",
    "fields": [
        {"name": "host", "type": "string"},
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        *({"name": name, "type": "double"} for name in METRICS),
    ],
}


def descriptors() -> descriptor_pb2.FileDescriptorSet:
    files = descriptor_pb2.FileDescriptorSet()
    message = files.file.add(name="reading.proto", syntax="proto3").message_type.add(name="Reading")
    field = descriptor_pb2.FieldDescriptorProto
    for number, name in enumerate(["sensor", *NAMES], 1):
        field_type = field.TYPE_STRING if name == "sensor" else field.TYPE_DOUBLE
        message.field.add(name=name, number=number, type=field_type, label=field.LABEL_OPTIONAL)
    return files


def reading_class() -> Any:
    pool = descriptor_pool.DescriptorPool()
    pool.Add(descriptors().file[0])
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Reading"))
