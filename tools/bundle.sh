#!/usr/bin/env bash
# Rebuild the bundled models, or only those named, from their recipes. Needs the train extra and SLEEPRT_DATA.
# After an interruption, run it again: each step goes on from its last checkpoint in runs/.
set -euo pipefail
cd "$(dirname "$0")/.."
export OMP_NUM_THREADS=1 # another count of threads rounds differently, and gives other weights

eeg_crnn() {
  for seed in 0 1 2; do
    sleeprt train eeg_crnn --seed $seed --set name=teacher --set training.validation_share=0 --out runs/eeg_crnn-$seed
    sleeprt export runs/eeg_crnn-$seed
  done
  sleeprt train eeg_crnn_bundled --init runs/eeg_crnn-0
  python tools/install_model.py runs/eeg_crnn
  python benchmarks/accuracy.py runs/eeg_crnn-0/model.onnx,runs/eeg_crnn-1/model.onnx,runs/eeg_crnn-2/model.onnx
}

ppg_crnn() {
  sleeprt train ppg_encoder
  sleeprt train ppg_crnn_bundled --init runs/ppg_encoder
  python benchmarks/ppg.py --folds runs/ppg_folds
  python tools/install_model.py runs/ppg_crnn
}

heart_gru() {
  sleeprt train heart_gru
  python benchmarks/heart.py --folds runs/heart_folds
  python tools/install_model.py runs/heart_gru
}

psg_multi() {
  sleeprt train psg_multi_narrow
  sleeprt train psg_multi_bundled --init runs/psg_multi_narrow
  python tools/install_model.py runs/psg_multi
}

from_crops() {
  # bfloat16 saves a third of the time on a processor that has it, and costs far more on any other.
  local half=--set=training.bfloat16=false
  ! grep -qs avx512_bf16 /proc/cpuinfo || half=--set=training.bfloat16=true
  sleeprt train "$1_crops" $half
  sleeprt train "$1_bundled" $half --init "runs/$1_crops"
  python tools/install_model.py "runs/$1"
}

names=(eeg_crnn ppg_crnn psg_multi psg_resnet psg_ensemble heart_gru)
[ $# -gt 0 ] || set -- "${names[@]}"
for name in "$@"; do
  [[ " ${names[*]} " == *" $name "* ]] || { echo "Name any of: ${names[*]}. With no name, all are rebuilt." >&2 && exit 2; }
done
for name in "$@"; do
  case $name in
    eeg_crnn | ppg_crnn | psg_multi | heart_gru) "$name" ;;
    psg_resnet | psg_ensemble) from_crops "$name" ;;
  esac
done
