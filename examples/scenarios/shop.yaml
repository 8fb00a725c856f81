# Two sources and two nodes. Each source is near one node and far from the other.
nodes:
  east: {capacity: 120, address: "127.0.0.1:9001"}
  west: {capacity: 80, address: "127.0.0.1:9002"}
sources:
  web:
    rate: 110
    routes:
      east: {capacity: 400, latency: 2ms}
      west: {latency: 40ms}
  batch:
    rate: 40
    routes:
      east: {latency: 40ms}
      west: {latency: 2ms}
