"""The demo's proxies: they hold every request the client can open, and never retry one."""

from flowprice.proxies.formats import DEFAULT_BACKEND, FORMATS

HAPROXY_CONFIG = """\
global
    stats socket unix@admin.sock mode 600 level admin
    maxconn 400
    nbthread 1

defaults
    mode http
    retries 0
    timeout connect 30s
    timeout client 30s
    timeout server 30s

frontend requests
    bind 127.0.0.1:8080
    default_backend app
"""

_FILTERS = "type.googleapis.com/envoy.extensions.filters"

ENVOY_CONFIG = f"""\
node: {{id: demo, cluster: flowprice}}
admin: {{address: {{socket_address: {{address: 127.0.0.1, port_value: 9901}}}}}}
static_resources:
  listeners:
    - address: {{socket_address: {{address: 127.0.0.1, port_value: 8080}}}}
      filter_chains:
        - filters:
            - name: http
              typed_config:
                "@type": {_FILTERS}.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: requests
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      routes: [{{match: {{prefix: /}}, route: {{cluster: app, timeout: 30s}}}}]
                http_filters:
                  - {{name: router, typed_config: {{"@type": {_FILTERS}.http.router.v3.Router}}}}
  clusters:
    - name: app
      type: EDS
      eds_cluster_config: {{eds_config: {{path_config_source: {{path: ./eds.json}}}}}}
"""

CONFIGS = {"haproxy": HAPROXY_CONFIG, "envoy": ENVOY_CONFIG}


def configs(proxy: str, counts_open: bool) -> tuple[str, str]:
    """The main config and an empty pool, for round robin or the rule that counts open requests."""
    policy = "      lb_policy: LEAST_REQUEST\n" if proxy == "envoy" and counts_open else ""
    return CONFIGS[proxy] + policy, FORMATS[proxy].render(DEFAULT_BACKEND, [], [], counts_open)
