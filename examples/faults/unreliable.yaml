# Faults that heal. The run takes longer, and ends with the same split.
seed: 1
network: {latency: 5ms, jitter: 2ms, loss: 10%}
events:
  - {round: 2, kill: coordinator, for: 500ms}
  - {round: 4, partition: [node/*], for: 300ms}
