"""Formats that need a schema: the registry, and Avro's and Protobuf's schemas as readers."""
