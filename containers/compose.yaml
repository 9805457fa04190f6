# S3, SQS and workers on one machine, reachable from it alone. `make local` runs the demo on this.
name: teravox

services:
  store:
    image: minio/minio
    command: server /data
    environment:
      MINIO_ROOT_USER: teravox-local
      MINIO_ROOT_PASSWORD: teravox-local
    ports: ["127.0.0.1:9000:9000"]
    volumes: ["store:/data"]

  queue:
    image: softwaremill/elasticmq-native
    ports: ["127.0.0.1:9324:9324"]

  worker:
    image: teravox-worker
    build: {context: .., dockerfile: containers/Dockerfile}
    command: worker --queue sqs://teravox --allow s3://teravox
    environment:
      AWS_ACCESS_KEY_ID: teravox-local
      AWS_SECRET_ACCESS_KEY: teravox-local
      AWS_DEFAULT_REGION: us-east-1
      AWS_EC2_METADATA_DISABLED: "true"
      AWS_ENDPOINT_URL_S3: http://store:9000
      AWS_ENDPOINT_URL_SQS: http://queue:9324
    depends_on: [store, queue]
    init: true
    restart: on-failure
    stop_grace_period: 20s
    deploy: {replicas: 2}

volumes:
  store:
