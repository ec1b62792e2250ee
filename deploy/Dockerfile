# docker build -f deploy/Dockerfile -t loopy-dist .
FROM python:3.13-slim
COPY pyproject.toml README.md LICENSE /source/
COPY loopy_dist /source/loopy_dist
RUN pip install --no-cache-dir "/source[s3]" && useradd --create-home --uid 1000 loopy
USER 1000
WORKDIR /home/loopy
# Compile the kernels now, so that a new worker need not.
RUN loopy-dist demo && rm loopy-dist-demo.png
CMD ["loopy-dist", "--help"]
