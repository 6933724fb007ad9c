#!/usr/bin/env bash
# Install sleeprt on an emulated aarch64 by the commands in the docs, and compare its stages with this machine's.
# Needs Debian's apt, qemu-user, gcc-aarch64-linux-gnu and the environment .venv. Everything goes into .arm/, and needs no root.
set -euo pipefail
cd "$(dirname "$0")/.."
here=$PWD work=$PWD/.arm root=$PWD/.arm/root
export LSLAPICFG=$here/examples/lsl_loopback.cfg PIP_NO_COMPILE=1 PIP_QUIET=1
unset PYTHONPATH PYLSL_LIB

unpack_debian() {
  mkdir -p "$work/apt/lists/partial" "$work/apt/archives/partial" "$root/proc"
  touch "$work/apt/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o "Dir::State=$work/apt"
    -o "Dir::State::status=$work/apt/status" -o "Dir::Cache=$work/apt" -o "APT::Sandbox::User=$(id -un)" -o Debug::NoLocking=1)
  "${apt[@]}" update
  "${apt[@]}" install -y --download-only --no-install-recommends python3-venv libstdc++6
  for package in "$work"/apt/archives/*.deb; do dpkg-deb -x "$package" "$root"; done
  # ONNX Runtime aborts unless this describes an ARM core.
  for core in $(seq 0 $(($(nproc --all) - 1))); do
    printf 'processor\t: %d\nFeatures\t: fp asimd evtstrm crc32 cpuid\nCPU implementer\t: 0x41\n' "$core"
    printf 'CPU architecture: 8\nCPU variant\t: 0x0\nCPU part\t: 0xd08\nCPU revision\t: 3\n\n'
  done >"$root/proc/cpuinfo"
  # Python starts itself again for pip and doctor, so its name must lead through QEMU.
  python=$(readlink -f "$root/usr/bin/python3")
  mv "$python" "$root/usr/bin/arm-python"
  printf '#!/bin/sh\nexec qemu-aarch64 -cpu cortex-a72 -L "%s" -0 "$0" "%s" "$@"\n' "$root" "$root/usr/bin/arm-python" >"$python"
  chmod +x "$python"
  # As on JetPack 6.
  .venv/bin/pip install --no-deps --target "$root/usr/lib/python3/dist-packages" packaging==21.3 pyparsing
  touch "$root/ready"
}

install_by_the_docs() {
  rm -rf "$work/clone" && mkdir "$work/clone"
  git ls-files -z --cached --others --exclude-standard | tar -c --null -T - | tar -x -C "$work/clone"
  cd "$work/clone"
  sed -n '/^## Jetson/,/^## As/s/^\$ //p' "$here/docs/how-to/deployment.md" | grep -v 'Jetson only' | while read -r command; do
    echo "\$ $command"
    PATH=$root/usr/bin:$PATH bash -c "$command" </dev/null
    if [[ $command == *"-m venv"* ]]; then .venv/bin/python -m pip install pip==22.0.2 </dev/null; fi
  done
  cd "$here"
}

compare() {
  .venv/bin/python - "$@" <<'END'
import json, sys
title, ours, theirs = sys.argv[1], *([json.loads(line)["stage"] for line in open(path)] for path in sys.argv[2:])
same = sum(a == b and a is not None for a, b in zip(ours, theirs, strict=True))
print(f"{title}: {same} of {len(ours)} lines have the stage that this machine gives")
sys.exit(same < 0.95 * len(ours))
END
}

[ -e "$root/ready" ] || unpack_debian
install_by_the_docs
arm=$work/clone/.venv/bin/sleeprt native=$here/.venv/bin/sleeprt night=$work/clone/night
$native simulate "$night.edf" --hours 0.5 --rate 128 --montage central
$native simulate "$night-ppg.edf" --hours 0.5 --ppg
for pair in "eeg_crnn " "ppg_crnn -ppg" "psg_resnet "; do
  replay=(stream --source "$night${pair#* }.edf" --model "${pair% *}" --lookahead 0 --format jsonl)
  $native "${replay[@]}" >"$night.${pair% *}.jsonl"
  $arm "${replay[@]}" >"$night.arm.jsonl"
  compare "${pair% *}, replay" "$night.${pair% *}.jsonl" "$night.arm.jsonl"
done
aarch64-linux-gnu-gcc -shared -fPIC -nostdlib tools/qemu_multicast.c -o "$work/multicast.so"
export QEMU_SET_ENV=LD_PRELOAD=$work/multicast.so
$native play "$night.edf" --speed 60 --name "arm-$$" &
trap "kill $! 2>/dev/null || true" EXIT
timeout 600 $arm stream --source "lsl:arm-$$" --wait 60 --epochs 60 --format jsonl >"$night.arm.jsonl"
compare "eeg_crnn, over LSL" "$night.eeg_crnn.jsonl" "$night.arm.jsonl"
