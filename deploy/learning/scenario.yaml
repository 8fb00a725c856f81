# What flowprice is told. The true capacities, in docker-compose.yml, are 100, 90 and 100.
nodes:
  east: {capacity: 200, address: "backends:9001"}
  central: {capacity: 50, address: "backends:9002"}
  west: {capacity: 70, address: "backends:9003"}
sources:
  boston:
    rate: 90
    routes: {east: {latency: 2ms}, central: {latency: 12ms}, west: {latency: 30ms}}
  seattle:
    rate: 70
    routes: {east: {latency: 30ms}, central: {latency: 18ms}, west: {latency: 2ms}}
