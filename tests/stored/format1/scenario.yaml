nodes:
  a: {capacity: 100}
  b: {capacity: 80, model: mmc, servers: 2}
sources:
  x:
    rate: 30
    routes:
      a: {capacity: 50, latency: 2ms}
      b: {capacity: 60, model: md1}
