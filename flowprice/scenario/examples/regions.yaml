# Eight cloud regions send to five, at 80% load. The rates and capacities are made up.
# The latencies are median round trips from Microsoft's "Azure network round-trip latency
# statistics", under CC BY 4.0 (https://creativecommons.org/licenses/by/4.0/). These are a few of
# its cells, unchanged. It has none within a region, so those routes have no latency here.
nodes:
  west-us-2: {capacity: 400}
  east-us: {capacity: 600}
  west-europe: {capacity: 500}
  southeast-asia: {capacity: 250}
  japan-east: {capacity: 250}
sources:
  west-us-2:
    rate: 170
    routes: {west-us-2: 0ms, east-us: 69ms, west-europe: 150ms, southeast-asia: 163ms, japan-east: 100ms}
  east-us:
    rate: 330
    routes: {west-us-2: 68ms, east-us: 0ms, west-europe: 83ms, southeast-asia: 222ms, japan-east: 163ms}
  brazil-south:
    rate: 110
    routes: {west-us-2: 178ms, east-us: 119ms, west-europe: 186ms, southeast-asia: 332ms, japan-east: 271ms}
  uk-south:
    rate: 230
    routes: {west-us-2: 145ms, east-us: 79ms, west-europe: 12ms, southeast-asia: 155ms, japan-east: 231ms}
  west-europe:
    rate: 300
    routes: {west-us-2: 151ms, east-us: 85ms, west-europe: 0ms, southeast-asia: 161ms, japan-east: 235ms}
  central-india:
    rate: 170
    routes: {west-us-2: 221ms, east-us: 235ms, west-europe: 145ms, southeast-asia: 56ms, japan-east: 128ms}
  southeast-asia:
    rate: 150
    routes: {west-us-2: 163ms, east-us: 224ms, west-europe: 160ms, southeast-asia: 0ms, japan-east: 73ms}
  japan-east:
    rate: 140
    routes: {west-us-2: 100ms, east-us: 164ms, west-europe: 234ms, southeast-asia: 73ms, japan-east: 0ms}
