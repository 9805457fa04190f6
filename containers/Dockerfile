# The worker image. Build it from the root of the repository: make image

ARG BASE=debian:bookworm-slim

FROM ${BASE} AS runtime
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 worker
# Kernels are compiled here, once, for every processor with AVX2, so that no worker compiles them
# and a fleet of mixed machines gives the same bytes. x86-64-v4 is faster where all have AVX-512.
ARG CPU=x86-64-v3
ENV PATH=/opt/teravox/bin:$PATH \
    NUMBA_CACHE_DIR=/opt/kernels \
    NUMBA_CPU_NAME=${CPU} \
    NUMBA_CPU_FEATURES="" \
    PYTHONUNBUFFERED=1

FROM runtime AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv
# Behind a proxy, mount its certificates and name them here.
ARG CERTIFICATES=/etc/ssl/certs/ca-certificates.crt
ENV PIP_CERT=${CERTIFICATES} SSL_CERT_FILE=${CERTIFICATES}
RUN python3 -m venv /tmp/tools && /tmp/tools/bin/pip install --no-cache-dir uv
COPY . /source
# numba checks a cache against the time of its source, which a layer keeps only in whole seconds.
RUN python3 -m venv --without-pip /opt/teravox \
    && TERAVOX_WITHOUT_VIEWER=1 /tmp/tools/bin/uv pip install --no-cache \
        --python /opt/teravox/bin/python -c /source/requirements.lock /source \
    && find /opt/teravox -type d -name tests -prune -exec rm -r {} + \
    && find /opt/teravox \( -name '*.js.map' -o -name '*.pyi' -path '*/itk*' \) -delete \
    && find /opt/teravox -name '*.py' -exec touch -d @1000000000 {} + \
    && (python3 -m compileall -q -j 0 /opt/teravox > /dev/null || true)
RUN python /source/containers/warm_up.py && chmod -R a+rwX /opt/kernels

FROM runtime
COPY --from=build /opt/teravox /opt/teravox
COPY --from=build /opt/kernels /opt/kernels
RUN chmod a+rwx /opt/kernels
USER 10001
WORKDIR /home/worker
ENTRYPOINT ["teravox"]
CMD ["worker"]
