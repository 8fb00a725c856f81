latencies: {file: latency.csv, unit: ms, remote_cost: $2 per million}
nodes:
  europe: {capacity: 200, addresses: ["127.0.0.1:9001", "127.0.0.1:9002"]}
  america: {capacity: 500, address: "127.0.0.1:9003"}
sources:
  europe: {rate: 220}
  america: {rate: 150}
  asia: {rate: 40}
