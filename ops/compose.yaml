# Four nodes and two routers. `make up` builds the image and starts them; see docs/docker.md.

x-member: &member
  image: ${TERCET_IMAGE:-tercet:local}
  pull_policy: never
  user: "65532:65532"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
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
    - --http=0.0.0.0:7480
  networks: [members, clients]
  healthcheck:
    <<: *checks
    test: [CMD, tercet, health]

services:
  node1:
    <<: *node
    command: [node, --id=1, --data=/data, "--listen=0.0.0.0:7401", *peers]
    volumes: ["node1:/data"]
  node2:
    <<: *node
    command: [node, --id=2, --data=/data, "--listen=0.0.0.0:7401", *peers]
    volumes: ["node2:/data"]
  node3:
    <<: *node
    command: [node, --id=3, --data=/data, "--listen=0.0.0.0:7401", *peers]
    volumes: ["node3:/data"]
  node4:
    <<: *node
    command: [node, --id=4, --data=/data, "--listen=0.0.0.0:7401", *peers]
    volumes: ["node4:/data"]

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
  node1: {}
  node2: {}
  node3: {}
  node4: {}
