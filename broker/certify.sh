# Writes a key and a self-signed certificate into the given folder. Clients trust only that one.
set -eu
umask 077
cd "$1"
complaints=$(openssl req -x509 -newkey rsa:2048 -nodes -days 3650 -subj /CN=broker \
  -addext subjectAltName=DNS:broker,DNS:localhost,IP:127.0.0.1 \
  -keyout key.pem -out certificate.new 2>&1) || {
  echo "$complaints" >&2
  exit 1
}
mv certificate.new certificate.pem
