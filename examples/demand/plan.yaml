# For `flowprice experiment replay regions --plan`. Times are simulated seconds.
network: {latency: 50ms, jitter: 20ms, loss: 2%}
events:
  - {at: 100s, kill: node/japan-east, for: 5s}  # Its agent; the node itself goes on serving.
changes:
  - {at: 60s, node: east-us, capacity: 70%, for: 60s}
  - {at: 180s, source: uk-south, node: west-europe, latency: 90ms}
