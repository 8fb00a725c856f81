"""One small scenario in each format, and the values that all of them stand for."""

YAML = """\
nodes:
  Zürich: {capacity: 1600.75}
  SN2: {capacity: 2000}
sources:
  São Paulo:
    rate: 1200.5
    routes:
      Zürich: {capacity: 4700.49, latency: 0.002}
      SN2: {latency: 0.02}
  P1:
    rate: 0.156
    routes:
      SN2: {capacity: 47.49}
"""

CSV = """\
source,node,rate,node_capacity,route_capacity,latency
São Paulo,Zürich,1200.5,1600.75,4700.49,0.002
São Paulo,SN2,1200.5,2000,,0.02
P1,SN2,0.156,2000,47.49,
"""

VALUES = {
    "format": 1,
    "nodes": {"Zürich": {"capacity": 1600.75}, "SN2": {"capacity": 2000}},
    "sources": {
        "São Paulo": {
            "rate": 1200.5,
            "routes": {
                "Zürich": {"capacity": 4700.49, "latency": 0.002},
                "SN2": {"latency": 0.02},
            },
        },
        "P1": {"rate": 0.156, "routes": {"SN2": {"capacity": 47.49}}},
    },
}


def edited(text, old, new):
    """The text with the first `old` replaced. An edit that changed nothing would test nothing."""
    assert old in text
    return text.replace(old, new, 1)
