# docker build -t lemopt .
# docker run --rm -v "$PWD:/work" --user "$(id -u):$(id -g)" lemopt             # the main demo
# docker run --rm -v "$PWD:/work" --user "$(id -u):$(id -g)" lemopt lemopt run case.toml --out results
# Add -v "lemopt-kernels-$(id -u):/home/lemopt/.cache" to keep the compiled kernels between runs.
ARG BASE=debian:13-slim
FROM ${BASE}

# The slow layer depends only on the set-up's scripts and the pinned versions.
ENV LEMOPT_CACHE=/opt/cache
COPY scripts/*.sh scripts/conda_create.py scripts/conda-packages.txt scripts/constraints.txt \
     scripts/requirements.txt /opt/lemopt/scripts/
COPY run /opt/lemopt/
RUN PIP_NO_CACHE_DIR=1 /opt/lemopt/run true && rm -rf /var/lib/apt/lists/*

# Any user id may run the image, so these folders are open to all. A new volume takes on the mode of
# .cache. The image holds no kernels, since they are compiled for the processor that runs them.
RUN useradd --home-dir /home/lemopt lemopt && \
    install -d -m 1777 /home/lemopt /home/lemopt/.cache /work
ENV HOME=/home/lemopt \
    XDG_CACHE_HOME=/home/lemopt/.cache \
    PYOP2_CACHE_DIR=/home/lemopt/.cache/pyop2 \
    FIREDRAKE_TSFC_KERNEL_CACHE_DIR=/home/lemopt/.cache/tsfc
COPY . /opt/lemopt
# Other users can write neither the test packages nor lemopt's bytecode.
RUN PIP_NO_CACHE_DIR=1 /opt/lemopt/run pytest --version && \
    /opt/lemopt/run python -m compileall -q /opt/lemopt/lemopt

USER lemopt
WORKDIR /work
ENTRYPOINT ["/opt/lemopt/run"]
CMD ["lemopt", "run", "/opt/lemopt/demos/paper_eit.toml", "--out", "results"]
