# Build it in the folder that has the package from `npm pack`: docker build -t ringstore -f deploy/Dockerfile .
FROM node:22-slim
COPY ringstore-*.tgz /tmp/ringstore.tgz
RUN npm install --global /tmp/ringstore.tgz && npm cache clean --force \
  && install -d -o node -g node -m 700 /var/lib/ringstore /etc/ringstore/certs /etc/ringstore/credentials
USER 1000:1000
WORKDIR /var/lib/ringstore
VOLUME /var/lib/ringstore

# A container's address changes, and the node keeps its data and its place all the same.
ENV RINGSTORE_MOVED_FROM=auto
ENV RINGSTORE_LISTEN=0.0.0.0
ENV RINGSTORE_CERTS=/etc/ringstore/certs
ENV RINGSTORE_HTTP_PORT=8001
ENV RINGSTORE_RESP_PORT=7001
ENV RINGSTORE_S3_PORT=9101
EXPOSE 9001 8001 7001 9101
CMD ["sh", "-c", "RINGSTORE_NODE_ID=${RINGSTORE_NODE_ID:-$(uname -n)} exec store"]
