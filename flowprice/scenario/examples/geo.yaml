# Twelve cities and five sites at 85% load. Asia sends more than Singapore can serve.
# A latency is the great-circle round trip at 200,000 km/s, plus 1 ms.
# Rates and capacities are made up. The addresses are for trying proxy exports on one machine.
nodes:
  Virginia: {capacity: 600, address: "127.0.0.1:8101"}
  Oregon: {capacity: 300, address: "127.0.0.1:8102"}
  Frankfurt: {capacity: 500, address: "127.0.0.1:8103"}
  Singapore: {capacity: 400, address: "127.0.0.1:8104"}
  Santiago: {capacity: 200, address: "127.0.0.1:8105"}
sources:
  New York:
    rate: 220
    routes:
      Virginia: {capacity: 1000, latency: 4.5ms}
      Oregon: {capacity: 1000, latency: 37.9ms}
      Frankfurt: {capacity: 1000, latency: 63.0ms}
      Singapore: {capacity: 1000, latency: 154.3ms}
      Santiago: {capacity: 1000, latency: 83.5ms}
  Los Angeles:
    rate: 140
    routes:
      Virginia: {capacity: 1000, latency: 37.5ms}
      Oregon: {capacity: 1000, latency: 14.2ms}
      Frankfurt: {capacity: 1000, latency: 94.0ms}
      Singapore: {capacity: 1000, latency: 142.2ms}
      Santiago: {capacity: 1000, latency: 91.0ms}
  Mexico City:
    rate: 90
    routes:
      Virginia: {capacity: 1000, latency: 31.1ms}
      Oregon: {capacity: 1000, latency: 35.9ms}
      Frankfurt: {capacity: 1000, latency: 96.6ms}
      Singapore: {capacity: 1000, latency: 167.1ms}
      Santiago: {capacity: 1000, latency: 67.1ms}
  São Paulo:
    rate: 130
    routes:
      Virginia: {capacity: 1000, latency: 77.6ms}
      Oregon: {capacity: 1000, latency: 107.5ms}
      Frankfurt: {capacity: 1000, latency: 99.3ms}
      Singapore: {capacity: 1000, latency: 160.9ms}
      Santiago: {capacity: 1000, latency: 26.9ms}
  London:
    rate: 210
    routes:
      Virginia: {capacity: 1000, latency: 60.2ms}
      Oregon: {capacity: 1000, latency: 78.5ms}
      Frankfurt: {capacity: 1000, latency: 7.4ms}
      Singapore: {capacity: 1000, latency: 109.5ms}
      Santiago: {capacity: 1000, latency: 117.7ms}
  Warsaw:
    rate: 100
    routes:
      Virginia: {capacity: 1000, latency: 72.9ms}
      Oregon: {capacity: 1000, latency: 85.8ms}
      Frankfurt: {capacity: 1000, latency: 9.9ms}
      Singapore: {capacity: 1000, latency: 95.0ms}
      Santiago: {capacity: 1000, latency: 130.9ms}
  Lagos:
    rate: 80
    routes:
      Virginia: {capacity: 1000, latency: 88.6ms}
      Oregon: {capacity: 1000, latency: 120.2ms}
      Frankfurt: {capacity: 1000, latency: 49.7ms}
      Singapore: {capacity: 1000, latency: 112.4ms}
      Santiago: {capacity: 1000, latency: 90.5ms}
  Johannesburg:
    rate: 50
    routes:
      Virginia: {capacity: 1000, latency: 131.9ms}
      Oregon: {capacity: 1000, latency: 165.3ms}
      Frankfurt: {capacity: 1000, latency: 88.0ms}
      Singapore: {capacity: 1000, latency: 87.6ms}
      Santiago: {capacity: 1000, latency: 92.8ms}
  Mumbai:
    rate: 230
    routes:
      Virginia: {capacity: 1000, latency: 129.5ms}
      Oregon: {capacity: 1000, latency: 127.9ms}
      Frankfurt: {capacity: 1000, latency: 66.6ms}
      Singapore: {capacity: 1000, latency: 40.0ms}
      Santiago: {capacity: 1000, latency: 161.7ms}
  Jakarta:
    rate: 160
    routes:
      Virginia: {capacity: 1000, latency: 164.4ms}
      Oregon: {capacity: 1000, latency: 138.5ms}
      Frankfurt: {capacity: 1000, latency: 112.2ms}
      Singapore: {capacity: 1000, latency: 10.1ms}
      Santiago: {capacity: 1000, latency: 157.0ms}
  Tokyo:
    rate: 210
    routes:
      Virginia: {capacity: 1000, latency: 109.7ms}
      Oregon: {capacity: 1000, latency: 80.7ms}
      Frankfurt: {capacity: 1000, latency: 94.3ms}
      Singapore: {capacity: 1000, latency: 54.1ms}
      Santiago: {capacity: 1000, latency: 173.4ms}
  Sydney:
    rate: 80
    routes:
      Virginia: {capacity: 1000, latency: 157.7ms}
      Oregon: {capacity: 1000, latency: 126.6ms}
      Frankfurt: {capacity: 1000, latency: 165.8ms}
      Singapore: {capacity: 1000, latency: 64.1ms}
      Santiago: {capacity: 1000, latency: 114.5ms}
