FROM debian:trixie-slim

# The compiler stays in the image, so that the form cache can be rebuilt.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

# Kernels are compiled for one processor type, AVX2, so that they load on any host that has it.
ENV PATH=/opt/femcache/venv/bin:$PATH \
    FEMCACHE_CACHE=/opt/femcache/cache \
    NUMBA_CPU_NAME=x86-64-v3 \
    NUMBA_CPU_FEATURES="" \
    HOME=/home/femcache \
    PYTHONNOUSERSITE=1

COPY pyproject.toml uv.lock README.md LICENSE /opt/femcache/source/
COPY femcache /opt/femcache/source/femcache
# uv only translates the lock file, so pip's settings alone decide how packages are fetched.
RUN python3 -m venv /opt/femcache/venv \
    && pip install --no-cache-dir --target /tmp/uv uv==0.13.15 \
    && /tmp/uv/bin/uv export --project /opt/femcache/source --frozen --no-cache --quiet \
        --all-extras --no-dev --no-emit-project --output-file /opt/femcache/requirements.txt \
    && pip install --no-cache-dir --require-hashes -r /opt/femcache/requirements.txt \
    && pip install --no-cache-dir --no-deps /opt/femcache/source \
    && rm -rf /tmp/uv /opt/femcache/source

# Apptainer passes the host's PYTHONPATH in. It goes last, so that it only adds modules.
RUN echo 'import os, sys; own = (sys.prefix + "/lib/", os.path.dirname(os.__file__)); sys.path.sort(key=lambda folder, own=own: not folder.startswith(own))' \
    > "$(python -c 'import site; print(site.getsitepackages()[0])')/image-first.pth"

# Numba dates a kernel by its source file, and image formats keep only whole seconds.
RUN find /opt/femcache/venv/lib/*/site-packages/femcache -name '*.py' -exec touch -d @1000000000 {} + \
    && python -m compileall -f -q /opt/femcache/venv/lib/*/site-packages/femcache \
    && femcache doctor --compile \
    && chmod -R a+rX /opt/femcache \
    && rm -rf /home/femcache \
    && useradd --create-home femcache \
    && chmod a+rx /home/femcache

USER femcache
WORKDIR /home/femcache
CMD ["femcache", "--help"]
