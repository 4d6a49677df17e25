#!/bin/sh
# Run each command once, outside the checkout. The argument is the full path of a Python that has loopcert.
set -eu
python=$1
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cd "$folder"
loopcert() { "$python" -m loopcert "$@"; }

loopcert --help >/dev/null
for command in demo certify margins check train report; do
    loopcert "$command" --help >/dev/null
done
loopcert demo --out demo
loopcert check demo

"$python" - <<'PYTHON'
import control
import h5py
import networkx

import loopcert

plant = loopcert.Plant.from_control(control.ss([[1.05, 0.1], [0, 0.9]], [[0], [1]], [[1, 0], [0, 1]], 0, 0.1))
loopcert.save(loopcert.Loop(plant, loopcert.Network.mlp([[[1.0, 0.5]], [[-0.8]]])), "loop.npz")
loopcert.Plant.from_graph(networkx.path_graph(3), [[0.5]], [[1.0]], [[0.1]])
h5py.File("empty.h5", "w").close()
PYTHON
loopcert certify loop.npz --out cert.json --report report.html --mat region.mat
loopcert check cert.json --loop loop.npz
loopcert certify loop.npz --bound 0.5 --within 0.5,0.5 --least-share 1
for solver in clarabel scs; do
    loopcert certify loop.npz --engine sdp --solver "$solver" --bound 0.5 --json
done
# Bad usage gets status 2, and a crash gets 1.
status=0
loopcert check 2>/dev/null || status=$?
[ "$status" = 2 ]
