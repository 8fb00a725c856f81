# One source's Envoy. In this directory:
#   flowprice export scenario.yaml --source web --format envoy -o eds.json
#   envoy -c envoy.yaml
# A live source steers it as envoy://./eds.json?cluster=app&admin=127.0.0.1:9901
node: {id: web, cluster: flowprice}
admin:
  address:
    socket_address: {address: 127.0.0.1, port_value: 9901}
static_resources:
  listeners:
    - address:
        socket_address: {address: 127.0.0.1, port_value: 8080}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: requests
                route_config:
                  virtual_hosts:
                    - name: app
                      domains: ["*"]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: app}
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: app
      type: EDS
      lb_policy: ROUND_ROBIN
      # With health checks, Envoy would otherwise go on using an endpoint that left the file.
      ignore_health_on_host_removal: true
      eds_cluster_config:
        eds_config:
          path_config_source: {path: ./eds.json}
