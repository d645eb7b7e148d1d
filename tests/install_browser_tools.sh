#!/usr/bin/env bash
# Installs what the browser tests need where it can, and otherwise says what to install.
set -euo pipefail
cd "$(dirname "$0")/.."

have() { command -v "$1" > /dev/null; }

missing=()
have ffmpeg || missing+=(ffmpeg)
have mpv || missing+=(mpv)
have vlc || missing+=(vlc-bin vlc-plugin-base)
have npm || missing+=(npm)
have openssl || missing+=(openssl)
[ -n "${FIREFOX:-}" ] || have firefox-esr || have firefox || missing+=(firefox-esr)
[ -n "${CHROMIUM:-}" ] || have chromium || have chromium-browser || have google-chrome ||
  missing+=(chromium)
/usr/bin/python3 -c "import gi; gi.require_version('Gst', '1.0')" 2> /dev/null ||
  missing+=(python3-gi gir1.2-gstreamer-1.0 gstreamer1.0-plugins-{good,bad} gstreamer1.0-libav)

if [ ${#missing[@]} -gt 0 ]; then
  if [ "$(id -u)" = 0 ] && have apt-get; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" \
      > /dev/null
  else
    echo "Some player tests will be skipped. To run them: sudo apt install ${missing[*]}" >&2
  fi
fi

if have npm && [ ! node_modules/.package-lock.json -nt package-lock.json ]; then
  npm ci --ignore-scripts --no-audit --no-fund --loglevel error
fi
