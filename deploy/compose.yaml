# A scheduler, two workers and S3 on one machine, on a network that nothing else can reach.
#
#   export AWS_ACCESS_KEY_ID=... AWS_SECRET_ACCESS_KEY=...    # any new pair
#   docker compose -f deploy/compose.yaml up --build --detach
#   docker compose -f deploy/compose.yaml run --rm command spectrum /data/network.txt \
#       --scheduler tcp://scheduler:8786 --store s3://runs/first --detach
#   docker compose -f deploy/compose.yaml run --rm -T command export s3://runs/first >density.csv
name: loopy-dist

x-credentials: &credentials
  AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?choose a key}
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?choose a secret}

x-loopy-dist: &loopy-dist
  build: { context: .., dockerfile: deploy/Dockerfile }
  environment:
    <<: *credentials
    AWS_ENDPOINT_URL: http://s3:8333

services:
  s3:
    image: chrislusf/seaweedfs:4.18
    command: server -s3 -dir=/data -ip=s3 -master.telemetry=false
    environment: *credentials
    volumes: ["runs:/data"]
    healthcheck:
      test: wget -q -O /dev/null http://s3:8333/status
      interval: 2s
      retries: 60
  bucket:
    image: chrislusf/seaweedfs:4.18
    entrypoint: ["sh", "-c", "echo 's3.bucket.create -name runs' | weed shell -master=s3:9333"]
    depends_on:
      s3: { condition: service_healthy }
  scheduler:
    <<: *loopy-dist
    command: dask scheduler --no-dashboard
    depends_on:
      bucket: { condition: service_completed_successfully }
  worker:
    <<: *loopy-dist
    command: dask worker tcp://scheduler:8786 --nthreads 1 --memory-limit 4GB --no-dashboard
    restart: unless-stopped
    deploy: { replicas: 2 }
  command:
    <<: *loopy-dist
    profiles: [command]
    entrypoint: [loopy-dist]
    volumes: ["${PWD}:/data:ro"]

networks:
  default: { internal: true }

volumes:
  runs:
