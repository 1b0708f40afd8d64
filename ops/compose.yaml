# Four nodes and two routers. `make up` builds the image and starts them; see docs/docker.md.

x-confined: &confined
  image: ${TERCET_IMAGE:-tercet:local}
  pull_policy: never
  user: "65532:65532"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-member: &member
  <<: *confined
  depends_on:
    secrets: {condition: service_completed_successfully}
  environment:
    TERCET_TLS_CERT: /secrets/server.pem
    TERCET_TLS_KEY: /secrets/server.key
    TERCET_MEMBER_CERT: /secrets/member.pem
    TERCET_MEMBER_KEY: /secrets/member.key
    TERCET_MEMBER_CA: /secrets/ca.pem
    TERCET_TOKENS_FILE: /secrets/tokens
    TERCET_HTTP: 0.0.0.0:7480
    # For clients that run in a container, as the health checks do.
    TERCET_ENDPOINT: https://127.0.0.1:7400
    TERCET_CA: /secrets/ca.pem
  # A node that has been removed from the cluster exits with 0, and must stay down.
  restart: on-failure
  # A node checkpoints before it exits.
  stop_grace_period: 1m
  # Docker answers for the members that are running. It would pass the name of a stopped one to the
  # host's resolver, which may be slow, or know another machine by that name.
  dns: [127.0.0.1]
  dns_search: [.]
  # Some engines then never answer, and the default is to wait for 10 seconds.
  dns_opt: ["timeout:1", "attempts:1"]

x-checks: &checks
  interval: 3s
  timeout: 10s
  retries: 5
  start_period: 2m

x-node: &node
  <<: *member
  networks: [members]
  healthcheck:
    <<: *checks
    test: [CMD, tercet, health, --node, "127.0.0.1:7401"]

x-peers: &peers --peers=1=node1:7401,2=node2:7401,3=node3:7401,4=node4:7401

x-router: &router
  <<: *member
  command:
    - router
    - --nodes=node1:7401,node2:7401,node3:7401,node4:7401
    - --grpc=0.0.0.0:7400
  volumes: ["secrets:/secrets:ro"]
  networks: [members, clients]
  healthcheck:
    <<: *checks
    test: [CMD, tercet, health]

services:
  # It makes what is missing and exits, so the secrets last as long as their volume.
  secrets:
    <<: *confined
    command: [certs, /secrets, --tokens, --days=3650, "--host=router1,router2,node1,node2,node3,node4"]
    network_mode: none
    volumes: ["secrets:/secrets"]

  node1:
    <<: *node
    command: [node, --id=1, --data=/data, "--listen=0.0.0.0:7401", *peers]
    volumes: ["node1:/data", "secrets:/secrets:ro"]
  node2:
    <<: *node
    command: [node, --id=2, --data=/data, "--listen=0.0.0.0:7401", *peers]
    volumes: ["node2:/data", "secrets:/secrets:ro"]
  node3:
    <<: *node
    command: [node, --id=3, --data=/data, "--listen=0.0.0.0:7401", *peers]
    volumes: ["node3:/data", "secrets:/secrets:ro"]
  node4:
    <<: *node
    command: [node, --id=4, --data=/data, "--listen=0.0.0.0:7401", *peers]
    volumes: ["node4:/data", "secrets:/secrets:ro"]

  router1:
    <<: *router
    ports:
      - "127.0.0.1:${TERCET_GRPC_PORT_1:-7400}:7400"
      - "127.0.0.1:${TERCET_HTTP_PORT_1:-7480}:7480"
  router2:
    <<: *router
    ports:
      - "127.0.0.1:${TERCET_GRPC_PORT_2:-7410}:7400"
      - "127.0.0.1:${TERCET_HTTP_PORT_2:-7490}:7480"

networks:
  members:
    internal: true
  clients: {}

volumes:
  secrets: {}
  node1: {}
  node2: {}
  node3: {}
  node4: {}
