# BUILDER is any image with the Go toolchain. Nothing below needs a shell.
ARG BUILDER=golang:1.26
FROM ${BUILDER} AS build
ARG VERSION=
ENV CGO_ENABLED=0 GOFLAGS="-trimpath -buildvcs=false -ldflags=-X=github.com/bdso-project/bdso/node.version=${VERSION}"
WORKDIR /empty
WORKDIR /src
COPY . .
RUN ["go", "build", "-o", "/bdso-peer", "./cmd/bdso-peer"]

FROM scratch
COPY --from=build /bdso-peer /usr/bin/bdso-peer
# A new volume takes its owner from the directory that it is mounted on.
COPY --from=build --chown=65532:65532 /empty /home/bdso
COPY --from=build --chown=65532:65532 /empty /meet
COPY --from=build --chown=65532:65532 /empty /tmp
USER 65532:65532
ENV BDSO_HOME=/home/bdso PATH=/usr/bin
HEALTHCHECK --interval=2s --timeout=3s --start-period=30s --retries=3 CMD ["bdso-peer", "health"]
ENTRYPOINT ["bdso-peer"]
CMD ["serve"]
