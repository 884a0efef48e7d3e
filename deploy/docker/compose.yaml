# A scheduler, workers and a client on one machine. All see the current folder as /data.
name: dask-hhpf

x-common: &common
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  user: ${RUN_AS:-1000:1000}
  init: true
  volumes:
    - type: bind
      source: ${PWD}
      target: /data

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --preload, dask_hhpf.dashboard]
    ports:
      # The dashboard alone. The scheduler's port runs any code it is sent, so it stays inside.
      - 127.0.0.1:8787:8787
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request; urllib.request.urlopen("http://127.0.0.1:8787/health")
      interval: 5s
      start_period: 30s

  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1"]
    deploy:
      replicas: ${WORKERS:-2}
    depends_on:
      scheduler:
        condition: service_healthy

  client:
    <<: *common
    profiles: [client]
    entrypoint: [dask-hhpf]
    depends_on:
      - worker
