# docker build -f deploy/Dockerfile -t loopy-dist .
FROM python:3.13-slim
COPY pyproject.toml README.md LICENSE /source/
COPY loopy_dist /source/loopy_dist
RUN pip install --no-cache-dir "/source[s3]" && useradd --create-home --uid 1000 loopy
USER 1000
WORKDIR /home/loopy
# These kernels serve only machines with the model of processor that builds the image. A worker on
# any other compiles its own. docs/clusters.md shows how to build for a whole family.
RUN loopy-dist compile
CMD ["loopy-dist", "--help"]
