# From the root of the checkout:
#   docker build -f containers/Dockerfile -t biotjkd .
#   docker run --rm --shm-size=1g -u "$(id -u):$(id -g)" -v "$PWD:/data" biotjkd \
#       mpiexec -n 2 biotjkd run case.toml --output output
FROM --platform=linux/amd64 debian:13-slim

COPY containers/install.sh /opt/biotjkd/containers/
COPY scripts /opt/biotjkd/scripts
RUN bash /opt/biotjkd/containers/install.sh system \
    && useradd --create-home biotjkd \
    && install -d -o biotjkd -g biotjkd /opt/biotjkd /data

COPY --chown=biotjkd:biotjkd . /opt/biotjkd
USER biotjkd
RUN bash /opt/biotjkd/containers/install.sh python

# Caches go where any user id may write.
ENV PATH=/opt/biotjkd/.venv/bin:$PATH LANG=C.UTF-8 HOME=/tmp
WORKDIR /data
CMD ["biotjkd", "--help"]
