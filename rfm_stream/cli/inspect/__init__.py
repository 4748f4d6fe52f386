"""rfm-stream inspect: how a source will be read."""
