# One image for every role and the operator. From the root of the repository:
#   docker build --file deploy/Dockerfile --tag kube-ims:0.1.0 .
ARG BUILD_IMAGE=rust:1.95-bookworm

FROM ${BUILD_IMAGE} AS build
# With false, `ims` is compiled once and not run, and costs more CPU. That suits a quick trial or an emulated platform.
ARG GUIDED=true
WORKDIR /src
COPY . .
RUN --mount=type=cache,id=kube-ims-target,target=/src/target \
    case "$GUIDED" in \
        true) ims=$(deploy/build-guided) ;; \
        false) ims=target/release/ims && cargo build --locked --release --package ims-cli ;; \
        *) echo "GUIDED must be true or false" >&2 && false ;; \
    esac \
    && cargo build --locked --release --package ims-operator \
    && install -D --strip --target-directory /image/usr/local/bin "$ims" target/release/ims-operator
# The C library and its loader are all that the programs need besides.
RUN ldd /image/usr/local/bin/* | grep -oE '[[:space:]]/[^ ]+' | sort -u | xargs cp -L --parents -t /image
# A process that is not root keeps NET_RAW across exec only if its file has it, and such a file cannot be run where the
# capability is dropped. So a P-CSCF with IPsec runs a copy.
RUN { test -x /usr/sbin/setcap || { apt-get update -qq && apt-get install -qq libcap2-bin; }; } \
    && cp /image/usr/local/bin/ims /image/usr/local/bin/ims-ipsec \
    && /usr/sbin/setcap cap_net_raw=ep /image/usr/local/bin/ims-ipsec

FROM scratch
COPY --from=build /image /
COPY LICENSE /LICENSE
LABEL org.opencontainers.image.title=kube-ims org.opencontainers.image.licenses=Apache-2.0
ENV PATH=/usr/local/bin
USER 65532:65532
ENTRYPOINT ["ims"]
