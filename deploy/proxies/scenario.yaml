# Two sources and three nodes with addresses, for the proxy configs beside this file.
nodes:
  large: {capacity: 120, address: "127.0.0.1:9001"}
  medium: {capacity: 80, address: "127.0.0.1:9002"}
  remote: {capacity: 100, address: "127.0.0.1:9003"}
sources:
  web:
    rate: 110
    routes:
      large: {capacity: 400, latency: 1ms}
      medium: {capacity: 400, latency: 2ms}
      remote: {latency: 150ms}
  batch:
    rate: 60
    routes:
      medium: {latency: 20ms}
      remote: {latency: 1ms}
