#!/usr/bin/env bash
# Usage: install_cpu_torch.sh PIP INDEX
# On Linux, pip's default torch brings gigabytes of CUDA. This installs the CPU build first, from
# pip's own sources or else from INDEX. If neither has it, the default is left to follow.
set -euo pipefail
pip=$1 index=$2

[ "$(uname)" = Linux ] && [ -n "$index" ] || exit 0
"$pip" show -q torch 2> /dev/null && exit 0
wanted="$(grep '^torch==' "$(dirname "$0")/../constraints.txt")+cpu"
install() { "$pip" install -q --no-deps --retries 1 "$@" "$wanted" 2> /dev/null; }
install || install --index-url "$index" ||
  echo "torch's CPU build was not found, so the default build follows. It is several GB." >&2
