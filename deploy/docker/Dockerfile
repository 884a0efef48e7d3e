# One image for the scheduler, the workers and the client. Build it from the repository's root.
FROM python:3.12-slim

COPY pyproject.toml README.md /source/
COPY dask_hhpf /source/dask_hhpf
RUN pip install --no-cache-dir "/source[s3]"

# Any user can write here, so compiled kernels are cached whichever user the container is given.
ENV HOME=/tmp
USER 1000:1000
WORKDIR /data
CMD ["dask-hhpf", "--help"]
