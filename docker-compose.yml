# Four servers on one machine, each with its own key and volume. `docker compose up` is all the
# set-up: on first start they make their keys and meet in the shared volume, which holds only public
# files. Every key has access, so the ports are published on 127.0.0.1 only: 7401 to 7404 for
# clients, and 7501 to 7504 for metrics. BDSO_PORTS and BDSO_HTTP_PORTS replace the 74 and the 75.

x-server: &server
  build:
    context: .
    args:
      BUILDER: ${BDSO_BUILDER:-golang:1.26}
  restart: unless-stopped
  read_only: true
  tmpfs: ["/tmp:uid=65532,gid=65532"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    BDSO_HTTP: 0.0.0.0:7501

services:
  s1:
    <<: *server
    command:
      - serve
      - --meet=/meet
      - --meet-name=s1
      - --meet-address=/dns4/s1/tcp/${BDSO_PORTS:-74}01,/ip4/127.0.0.1/tcp/${BDSO_PORTS:-74}01
      - --meet-open
      - --meet-ordered
    volumes: ["s1:/home/bdso", "meet:/meet"]
    ports: ["127.0.0.1:${BDSO_PORTS:-74}01:${BDSO_PORTS:-74}01", "127.0.0.1:${BDSO_HTTP_PORTS:-75}01:7501"]

  s2:
    <<: *server
    command:
      - serve
      - --meet=/meet
      - --meet-name=s2
      - --meet-address=/dns4/s2/tcp/${BDSO_PORTS:-74}02,/ip4/127.0.0.1/tcp/${BDSO_PORTS:-74}02
      - --meet-open
      - --meet-ordered
    volumes: ["s2:/home/bdso", "meet:/meet"]
    ports: ["127.0.0.1:${BDSO_PORTS:-74}02:${BDSO_PORTS:-74}02", "127.0.0.1:${BDSO_HTTP_PORTS:-75}02:7501"]

  s3:
    <<: *server
    command:
      - serve
      - --meet=/meet
      - --meet-name=s3
      - --meet-address=/dns4/s3/tcp/${BDSO_PORTS:-74}03,/ip4/127.0.0.1/tcp/${BDSO_PORTS:-74}03
      - --meet-open
      - --meet-ordered
    volumes: ["s3:/home/bdso", "meet:/meet"]
    ports: ["127.0.0.1:${BDSO_PORTS:-74}03:${BDSO_PORTS:-74}03", "127.0.0.1:${BDSO_HTTP_PORTS:-75}03:7501"]

  s4:
    <<: *server
    command:
      - serve
      - --meet=/meet
      - --meet-name=s4
      - --meet-address=/dns4/s4/tcp/${BDSO_PORTS:-74}04,/ip4/127.0.0.1/tcp/${BDSO_PORTS:-74}04
      - --meet-open
      - --meet-ordered
    volumes: ["s4:/home/bdso", "meet:/meet"]
    ports: ["127.0.0.1:${BDSO_PORTS:-74}04:${BDSO_PORTS:-74}04", "127.0.0.1:${BDSO_HTTP_PORTS:-75}04:7501"]

volumes:
  s1:
  s2:
  s3:
  s4:
  meet:
