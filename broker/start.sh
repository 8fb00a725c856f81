# Starts Mosquitto for the users in the ACL. With the argument "tls", it speaks only TLS.
# The nth user's login is in /logins/n, which only that user's container shares.
set -euo pipefail
trap 'exit 0' TERM INT # As a container's first process, it would ignore them.
umask 077

mkdir -p /tmp/listeners
if [[ ${1:-} == tls ]]; then
  [[ -s /tls/certificate.pem ]] || sh /opt/broker/certify.sh /tls
  printf '%s\n' 'listener 8883' 'certfile /tls/certificate.pem' 'keyfile /tls/key.pem'
else
  echo 'listener 1883'
fi >/tmp/listeners/clients.conf

# Puts standard input in place whole, since its reader may be waiting for it.
hand_over() {
  cat >"$1.new"
  chmod 640 "$1.new"
  mv "$1.new" "$1"
}

# Mosquitto 2.0.21 wants an ACL that its own user owns and no one else can read.
cat /etc/flowprice/acl >/tmp/acl

number=0
while read -r keyword user; do
  [[ $keyword == user ]] || continue
  login=/logins/$((++number))
  if [[ -w $login ]]; then # In a swarm it is not: the logins come as secrets.
    [[ -s $login/password ]] || openssl rand -hex 24 | hand_over "$login/password"
    [[ ${1:-} != tls ]] || hand_over "$login/ca.pem" </tls/certificate.pem
  fi
  echo "$user:$(<"$login/password")"
done </tmp/acl >/tmp/passwords
mosquitto_passwd -U /tmp/passwords

exec mosquitto -c /opt/broker/mosquitto.conf
