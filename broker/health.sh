# Healthy means that Mosquitto answers a CONNECT without a password, and with "not authorized".
set -euo pipefail
exec 3<>/dev/tcp/127.0.0.1/1880
printf '\x10\x0d\x00\x04MQTT\x04\x02\x00\x05\x00\x01h' >&3
[[ $(od -An -tx1 -N4 <&3) == ' 20 02 00 05' ]]
