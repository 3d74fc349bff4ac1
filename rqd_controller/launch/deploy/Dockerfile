# One image for every daemon and for the judge. BASE needs Python 3.11 or newer, with `venv`.
ARG BASE=python:3.12-slim

# A stage of its own, so that only a change of the list makes the next stage install again.
FROM ${BASE} AS list
COPY pyproject.toml docker/requires.tx[t] /source/
RUN cd /source && touch requires.txt && python3 -c "import tomllib; \
print(*sorted(tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies']), sep='\n')" > list.txt \
    && cat requires.txt >> list.txt

FROM ${BASE} AS dependencies
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_FIND_LINKS=/wheels
# With PIP_NO_INDEX=1 everything comes from docker/wheels, and the build needs no network.
ARG PIP_NO_INDEX
ARG PIP_INDEX_URL
COPY docker/wheels /wheels
COPY --from=list /source/list.txt /
RUN python3 -m venv /opt/installer \
    && python3 -m venv --without-pip /opt/rqd \
    && /opt/installer/bin/pip --python /opt/rqd install --no-compile --requirement /list.txt \
    && cd /opt/rqd/lib/python3*/site-packages \
    && find matplotlib networkx scipy -type d -name tests -prune -exec rm -r {} + \
    && /opt/rqd/bin/python -m compileall -qq -j 0 .

FROM dependencies AS package
ARG PIP_NO_INDEX
ARG PIP_INDEX_URL
COPY . /source
RUN /opt/installer/bin/pip wheel --no-deps --wheel-dir /built /source \
    && /opt/installer/bin/pip --python /opt/rqd install --no-deps --no-warn-script-location \
        --root /package /built/*.whl \
    && install -m 644 /source/rqd_controller/launch/deploy/health.py /package/opt/rqd/

FROM ${BASE}
COPY --from=dependencies /opt/rqd /opt/rqd
COPY --from=package /package/opt/rqd /opt/rqd
ENV PATH=/opt/rqd/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1
RUN echo "rqd:x:10001:10001::/tmp:/usr/sbin/nologin" >> /etc/passwd && echo "rqd:x:10001:" >> /etc/group
USER 10001:10001
WORKDIR /tmp
CMD ["rqd", "--help"]
