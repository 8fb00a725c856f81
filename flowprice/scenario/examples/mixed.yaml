# One of every delay model. Rates and capacities are jobs per second.
nodes:
  web: {capacity: 120}                              # M/M/1, unless a model is named
  pool: {capacity: 200, model: mmc, servers: 8}     # eight servers, 25 jobs per second each
  encoder: {capacity: 90, model: md1}               # every job takes the same time
  batch: {capacity: 150, model: mg1, scv: 4, latency: 5ms}   # uneven jobs, and a fixed delay

sources:
  office:
    rate: 140
    routes:                                         # encoder is not listed: out of reach
      web: {}                                       # no delay on the way
      pool: {latency: 2ms}                          # latency only, at any rate
      batch: {capacity: 300, latency: 8ms}          # an M/M/1 link
  factory:
    rate: 110
    routes:
      pool: {capacity: 160, model: mmc, servers: 2, latency: 12ms}   # two bonded links
      encoder: {capacity: 250, model: md1, latency: 1ms}
      batch: {capacity: 200, latency: 10ms}
  phones:
    rate: 142
    routes:
      web: {capacity: 180, model: mg1, scv: 2.5, latency: 25ms}
      pool: {capacity: 220, latency: 20ms}
      encoder: {latency: 40ms}
      batch: {capacity: 150, latency: 15ms}
