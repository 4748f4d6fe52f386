# From the root of the repository: docker build -f deploy/docker/Dockerfile -t rfm-stream:0.3.0 .
FROM python:3.11-slim AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/rfm-stream \
    && /opt/rfm-stream/bin/pip install --no-cache-dir ".[avro,protobuf,otlp,msk,excel]" \
    && install -m 755 deploy/docker/entrypoint.sh /opt/rfm-stream/bin/entrypoint \
    && mkdir /opt/rfm-stream/kernels \
    && /opt/rfm-stream/bin/entrypoint compile

FROM python:3.11-slim
COPY --from=build /opt/rfm-stream /opt/rfm-stream
ENV PATH=/opt/rfm-stream/bin:$PATH \
    RFM_DEFAULT_HTTP=0.0.0.0:9464
USER 65532:65532
EXPOSE 9464
ENTRYPOINT ["/opt/rfm-stream/bin/entrypoint"]
CMD ["--help"]
