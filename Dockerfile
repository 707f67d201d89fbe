FROM debian:trixie-slim AS install

RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 python3-pip

COPY environment.lock /source/
COPY tools /source/tools
RUN python3 -m pip install --target /installer -r /source/tools/requirements.txt \
    && PYTHONPATH=/installer python3 /source/tools/install.py --no-tools /opt/femcache/env

COPY pyproject.toml README.md LICENSE /source/
COPY femcache /source/femcache
ENV PATH=/opt/femcache/env/bin:$PATH
RUN python -m pip install --no-deps --no-build-isolation /source

# Apptainer passes the host's PYTHONPATH in. It goes last, so that it only adds modules.
RUN echo 'import os, sys; own = (sys.prefix + "/lib/", os.path.dirname(os.__file__)); sys.path.sort(key=lambda folder, own=own: not folder.startswith(own))' \
    > "$(python -c 'import site; print(site.getsitepackages()[0])')/image-first.pth"

# Numba dates a kernel by its source file, and image formats keep only whole seconds.
RUN cd /opt/femcache/env/lib/python3.??/site-packages \
    && find femcache -name '*.py' -exec touch -d @1000000000 {} + \
    && python -m compileall -qq -j 0 -f --invalidation-mode unchecked-hash \
        -x '/tests?/' "$(dirname "$PWD")"


# All that decides an answer, the compiler too, is in the lock. Debian gives only the C library.
FROM debian:trixie-slim

COPY --from=install /opt/femcache /opt/femcache

# Kernels are compiled for one processor type, AVX2, so that they load on any host that has it.
ENV PATH=/opt/femcache/env/bin:$PATH \
    FEMCACHE_CACHE=/opt/femcache/cache \
    NUMBA_CPU_NAME=x86-64-v3 \
    NUMBA_CPU_FEATURES="" \
    HOME=/home/femcache \
    PYTHONNOUSERSITE=1

RUN femcache doctor --compile \
    && chmod -R a+rX /opt/femcache/cache \
    && rm -rf /home/femcache \
    && useradd --create-home femcache \
    && chmod a+rx /home/femcache

USER femcache
WORKDIR /home/femcache
CMD ["femcache", "--help"]
