#!/usr/bin/env bash
# Rebuild the bundled models from their recipes. Needs the train extra and SLEEPRT_DATA. Safe to run again.
set -euo pipefail
cd "$(dirname "$0")/.."

for seed in 0 1 2; do
  sleeprt train eeg_crnn --seed $seed --set training.validation_share=0 --out runs/eeg_crnn-$seed
  sleeprt export runs/eeg_crnn-$seed
done
python benchmarks/accuracy.py runs/eeg_crnn-{0,1,2}/model.onnx
sleeprt train psg_multi --set training.validation_share=0 --out runs/psg_multi-first
sleeprt train psg_multi_bundled --init runs/psg_multi-first
sleeprt train psg_resnet_crops
sleeprt train psg_resnet_bundled --init runs/psg_resnet_crops
sleeprt train ppg_encoder
sleeprt train ppg_crnn_bundled --init runs/ppg_encoder
python benchmarks/ppg.py --folds runs/ppg_folds

python tools/install_models.py runs/eeg_crnn-0 runs/psg_multi runs/psg_resnet runs/ppg_crnn
